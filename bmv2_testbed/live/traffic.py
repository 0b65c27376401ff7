"""Sending probes through real switches, and working out what became of each."""

import itertools
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

from wanloom.bmv2_testbed.judge import Course, Step
from wanloom.bmv2_testbed.live.wan import LiveWan
from wanloom.bmv2_testbed.live.wires import End
from wanloom.bmv2_testbed.packets import encode, queue_of, serial_of
from wanloom.bmv2_testbed.probes import Probe
from wanloom.model.network import Hop, Network
from wanloom.p4src.wire import LABEL_TTL

STREAM_INTERVAL_S = 0.001
_WINDOW = 48  # Probes in flight: few enough that no switch's socket overflows.
_QUIET_S = 0.02
_FIRST_LOSS_PATIENCE_S = 2.0
_BEFORE_CHANGE_S = 0.03
_RECOVERED_AFTER = 30  # Packets in a row.
_STREAM_PATIENCE_S = 2.0


@dataclass
class Trace:
    """What was seen of one probe."""

    serial: int
    steps: list[Step] = field(default_factory=list)
    arrivals: list[tuple[End, bytes]] = field(default_factory=list)

    @property
    def course(self) -> Course:
        return Course(tuple(self.steps), self.arrivals[0][0] if self.arrivals else None)


@dataclass
class Stream:
    """A steady flow through a change. `outage_ms` is the longest time between two arrivals, less the usual gap."""

    sent: int = 0
    received: int = 0
    outage_ms: float = 0
    recovered: bool = False


class Traffic:
    def __init__(self, wan: LiveWan, network: Network) -> None:
        self._wan = wan
        self._hop_by_end = {end: Hop(end[0], link.name) for end, link in network.link_by_port.items()}
        self._serials = itertools.count(1)
        self._patience_s = _FIRST_LOSS_PATIENCE_S

    def send(self, probes: Sequence[Probe], may_be_lost: Sequence[bool]) -> list[Trace]:
        """Send each probe once, with none repeated, and follow it until it leaves the WAN or all is quiet."""
        traces = {serial: Trace(serial) for serial in itertools.islice(self._serials, len(probes))}
        waiting = list(zip(traces, probes, may_be_lost, strict=True))[::-1]
        in_flight: dict[int, bool] = {}
        quiet_since, turns = time.monotonic(), 0
        while waiting or in_flight:
            while waiting and len(in_flight) < _WINDOW:
                serial, probe, optional = waiting.pop()
                in_flight[serial] = optional
                self._wan.wires.send((probe.site, probe.port), encode(probe.packet, serial))
                quiet_since, turns = time.monotonic(), 0
            if self._collect(traces, in_flight):
                quiet_since, turns = time.monotonic(), 0
                continue
            self._wan.catch_up()
            turns += 1
            patience_s = 0 if all(in_flight.values()) else self._patience_s
            if turns > 2 and time.monotonic() - quiet_since > patience_s:
                if patience_s:  # The verdict is in. A bundle that loses packets needn't be slow about the rest.
                    self._patience_s = 0.1
                in_flight.clear()
        return list(traces.values())

    def _collect(self, traces: dict[int, Trace], in_flight: dict[int, bool]) -> bool:
        moved = False
        for end, frame in self._wan.wires.sightings(_QUIET_S):
            trace = traces.get(serial_of(frame) or 0)
            if trace is None or len(trace.steps) > LABEL_TTL:
                continue
            moved = True
            if end in self._hop_by_end:
                trace.steps.append(Step(self._hop_by_end[end], queue_of(frame)))
            else:
                trace.arrivals.append((end, frame))
                in_flight.pop(trace.serial, None)
        return moved

    def stream(
        self, probes: Sequence[Probe], change: Callable[[], None], interval_s: float = STREAM_INTERVAL_S
    ) -> list[Stream]:
        """Repeat each probe steadily from before `change` until all of them flow again after it."""
        streams = [Stream() for _ in probes]
        start = time.monotonic()
        last_arrival, arrivals_since = [start] * len(probes), [0] * len(probes)
        sent: dict[int, tuple[int, bool]] = {}
        job, changed_at, next_send = None, None, start
        with ThreadPoolExecutor(1) as thread:
            while True:
                now = time.monotonic()
                if (
                    job is None
                    and now > start + _BEFORE_CHANGE_S
                    and (all(s.received for s in streams) or now > start + _STREAM_PATIENCE_S)
                ):
                    job = thread.submit(change)
                if changed_at is None and job and job.done():
                    job.result()
                    changed_at = now
                sending = not all(stream.recovered for stream in streams)
                if (changed_at and now > changed_at + _STREAM_PATIENCE_S) or (
                    changed_at and not sending and now > max(last_arrival, default=0) + _QUIET_S
                ):
                    break
                if sending and now >= next_send:
                    next_send = max(next_send + interval_s, now)
                    for index, probe in enumerate(probes):
                        sent[serial := next(self._serials)] = (index, changed_at is not None)
                        streams[index].sent += 1
                        self._wan.wires.send((probe.site, probe.port), encode(probe.packet, serial))
                for end, frame in self._wan.wires.sightings(max(0, next_send - now) if sending else interval_s):
                    if end not in self._hop_by_end and (serial := serial_of(frame) or 0) in sent:
                        (index, is_after), now = sent.pop(serial), time.monotonic()
                        stream = streams[index]
                        if job and stream.received:
                            stream.outage_ms = max(stream.outage_ms, 1000 * (now - last_arrival[index] - interval_s))
                        stream.received += 1
                        last_arrival[index] = now
                        arrivals_since[index] += is_after
                        stream.recovered = arrivals_since[index] >= _RECOVERED_AFTER
        for stream, last in zip(streams, last_arrival, strict=True):
            if not stream.recovered:
                stream.outage_ms = max(stream.outage_ms, 1000 * (time.monotonic() - last))
        return streams
