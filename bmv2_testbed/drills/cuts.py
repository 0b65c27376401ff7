"""Cut and restore links under traffic, and time the outage of every pair that crosses them."""

import time
from collections.abc import Callable, Sequence
from functools import partial

from wanloom.bmv2_testbed.drills.ground import Ground, links_of
from wanloom.bmv2_testbed.drills.results import PairOutage
from wanloom.bmv2_testbed.judge import State
from wanloom.bmv2_testbed.live.traffic import STREAM_INTERVAL_S
from wanloom.bmv2_testbed.packets import PROBE_BITS
from wanloom.bmv2_testbed.probes import Probe
from wanloom.model.plan import PairKey
from wanloom.progress import track

PACKETS_PER_S = 1500  # Of all streams together: what software switches carry without queueing.
_NOTICE_S = 0.3  # Longer than any switch takes to see a port change.
_SLOWEST_INTERVAL_S = 0.5


def measure_cuts(ground: Ground, cuts: Sequence[frozenset[str]]) -> None:
    flows = ground.flows_by_course(ground.keys)
    for down in track(cuts, "Cutting and restoring links", ground.progress):
        crossing = {
            key: probe
            for key, own in flows.items()
            for course, probe in own.items()
            if down.intersection(links_of(course))
        }
        for key in [key for key in crossing if _interval_s(ground, key) > _SLOWEST_INTERVAL_S]:
            ground.skip(key, "its meter lets too few packets through to time an outage")
            del crossing[key]
        if crossing:
            _measure_cut(ground, down, crossing)
        else:
            ground.found.skipped.append(f"none of the pairs crosses {', '.join(sorted(down))}")


def _interval_s(ground: Ground, key: PairKey) -> float:
    return 2 * PROBE_BITS / ground.judge.slowest_meter_bps(key, ground.state)


def _measure_cut(ground: Ground, down: frozenset[str], flows: dict[PairKey, Probe]) -> None:
    wan, before, after = ground.wan, ground.state.down, ground.state.down | down
    interval_s = max(STREAM_INTERVAL_S, len(flows) / PACKETS_PER_S, *(_interval_s(ground, key) for key in flows))
    to_failover, to_normal = ground.rules.staged(before, after), ground.rules.staged(after, before)

    def set_links(*, up: bool) -> None:
        wan.set_links(down - before, up=up)
        time.sleep(_NOTICE_S)

    def cut_and_write() -> None:
        wan.set_links(down - before, up=False)
        for writes in to_failover:
            wan.apply(writes)
        time.sleep(_NOTICE_S)

    def restore_and_write() -> None:
        set_links(up=True)
        for writes in to_normal:
            wan.apply(writes)

    events: list[tuple[str, Callable[[], None], State]] = [
        ("cut", partial(set_links, up=False), State(after, before)),
        ("restore", partial(set_links, up=True), ground.state),
        ("cut, with the writes", cut_and_write, State(after, after)),
        ("restore, with the writes", restore_and_write, ground.state),
    ]
    for event, change, state in events:
        streams = ground.traffic.stream(list(flows.values()), change, interval_s)
        wan.await_links(down - before, up=state == ground.state)
        for key, stream in zip(flows, streams, strict=True):
            outage_ms = round(stream.outage_ms, 1) if stream.recovered else None
            as_planned = stream.recovered or ground.judge.expect(key, state).may_be_lost
            counts = (stream.sent, stream.received)
            row = PairOutage(
                tuple(sorted(down)),
                event,
                key.demand,
                key.pair,
                *counts,
                outage_ms,
                round(1000 * interval_s, 1),
                as_planned,
            )
            ground.found.outages.append(row)
