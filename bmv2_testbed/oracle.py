"""The test oracle: what the plan says must happen to a packet, and the fault messages for when it doesn't.

This reads the plan alone. It knows nothing of labels, ids or the compiler's rounding.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from wanloom.bmv2_testbed.packets import Packet, as_sent_on
from wanloom.bmv2_testbed.probes import STAND_IN_MAC, Probe
from wanloom.compiler.program import source_mac
from wanloom.model.network import Hop, Network, Tunnel
from wanloom.model.plan import PairKey, Plan
from wanloom.model.quantities import format_bandwidth
from wanloom.model.queueing import is_low_latency, stated_burst_bits
from wanloom.model.rates import Rates, entry_share, pair_rates, second_meters
from wanloom.model.sites import Home, mac_number
from wanloom.p4src.wire import (
    BURST_S,
    LOW_LATENCY,
    MAX_BURST_BITS,
    MIN_BURST_BITS,
    RESERVED,
    RESERVED_QUEUES,
    UNRESERVED,
)

SPLIT_TOLERANCE = 0.005
MIN_FLOWS = 256
"""The fewest flows with which a split is measured. With fewer, it says little."""
_SIGMAS = 4.5  # Chance alone fails one measured split in 150,000.
_METER_STEP_BPS = 1000  # OpenFlow counts in kbps.


class State(NamedTuple):
    """A failure state: the links and homes that are down, and those for which the switches have had their writes."""

    down: frozenset[str] = frozenset()
    written: frozenset[str] = frozenset()


class Step(NamedTuple):
    """A crossing of a link, with the class bits that the packet had, or None if it had no label."""

    hop: Hop
    queue: int | None


class PacketPath(NamedTuple):
    """The links that a packet crossed, and the (switch, port) by which it left the WAN, if it did."""

    steps: tuple[Step, ...]
    exit: tuple[str, int] | None


class MeterUse(NamedTuple):
    """A meter (policer) that a packet passes, with its rate and burst."""

    id: int | str
    rate_bps: float
    burst_bits: float


class _Part(NamedTuple):
    """One share of a split: its path, its part of the flows, and its second meter."""

    path: PacketPath
    share: float
    limit_bps: float | None


class Expectation:
    """Every path that a pair's packets may take from one switch, with its share and the second meters that it may have.

    `share_bps` is the switch's share of the pair, as the switch has been told. With 0, all that comes is unreserved.
    `parts_by_path` counts the shares of the split that meet on each, as those of several tunnels on one backup.
    """

    def __init__(self, parts: list[_Part], switch: str, share_bps: float) -> None:
        self.switch = switch
        self.share_bps = share_bps
        self.share_by_path: dict[PacketPath, float] = {}
        self.limits_by_path: dict[PacketPath, set[float | None]] = {}
        self.parts_by_path: dict[PacketPath, int] = {}
        for path, share, limit_bps in parts:
            self.share_by_path[path] = self.share_by_path.get(path, 0.0) + share
            self.limits_by_path.setdefault(path, set()).add(limit_bps)
            self.parts_by_path[path] = self.parts_by_path.get(path, 0) + 1

    def tolerance(self, path: PacketPath, of_one_share: float) -> float:
        """How far a path's share may stray. Each share is rounded by itself, so roundings add up where shares meet."""
        return of_one_share + SPLIT_TOLERANCE * (self.parts_by_path.get(path, 1) - 1)

    @property
    def may_be_lost(self) -> bool:
        return any(path.exit is None for path in self.share_by_path)


class _Served:
    """An expectation that needs no fallback and no backup, and so holds while none of these `parts` is down."""

    def __init__(self, expectation: Expectation, parts: set[str]) -> None:
        self.expectation = expectation
        self.parts = parts


class Oracle:
    """The oracle for one plan: it gives each pair's expected paths and meters, and describes what departs from them.

    Where a method's `switch` is left out, it is the pair's `entry`.
    """

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self._demand_by_id = {demand.id: demand for demand in plan.demands}
        self._table_by_written: dict[frozenset[str], int] = {}
        self._served: dict[tuple[PairKey, str, int], _Served] = {}
        self._step_by_values: dict[tuple[str, str, int], Step] = {}
        self._steps_by_tunnel: dict[tuple[str, int], tuple[Step, ...]] = {}

    def entry(self, key: PairKey, state: State) -> str:
        """The first switch at which the pair's site sends it in, or with every home down that of its first home."""
        near = self.plan.homes_by_pair[key][0]
        return next(iter(near.entering(state.down) or near.by_switch))

    def expect(self, key: PairKey, state: State, switch: str | None = None) -> Expectation:
        """What must happen to the pair's packets that are sent to its home on `switch`, with a share or without."""
        if state.written not in self._table_by_written:
            self._table_by_written[state.written] = self.plan.active_table(state.written)
        plan, table, switch = self.plan, self._table_by_written[state.written], switch or self.entry(key, state)
        reserved_bps = plan.reservations(key, table)
        served = self._served.get(situation := (key, switch, id(reserved_bps)))
        if served and served.parts.isdisjoint(state.down) and served.parts.isdisjoint(state.written):
            return served.expectation
        rates = pair_rates(plan, key, table, state.written, switch)
        expectation = self._expect(key, switch, table, state, rates)
        if not served and not rates.unreserved_bps:
            parts = {home.name for home in plan.homes_by_pair[key][0].by_switch.values() if home.name}
            parts.update([part for name in reserved_bps for part in plan.parts_used(key, name)])
            if parts.isdisjoint(state.down) and parts.isdisjoint(state.written):
                self._served[situation] = _Served(expectation, parts)
        return expectation

    def _expect(self, key: PairKey, switch: str, table: int, state: State, rates: Rates) -> Expectation:
        meters = second_meters(self.plan, key, table, state.written, switch)
        share_bps = entry_share(self.plan, key, state.written, switch)
        is_cut_off = self.plan.homes_by_pair[key][0].by_switch[switch].name in state.down
        reserved = LOW_LATENCY if is_low_latency(self._demand_by_id[key.demand]) else RESERVED
        parts: list[tuple[str | None, int, float]] = [(t, reserved, bps) for t, bps in rates.reserved_bps.items()]
        parts += [(rates.fallback, UNRESERVED, rates.unreserved_bps)] if rates.unreserved_bps else []
        whole_bps, found = share_bps or self.plan.pair_by_key[key].bandwidth_bps, []
        for tunnel, queue, bps in parts:
            path = self._path(key, tunnel, queue, state.down) if tunnel and not is_cut_off else PacketPath((), None)
            found.append(_Part(path, bps / whole_bps, meters[tunnel] if tunnel and queue == reserved else None))
        return Expectation(found, switch, share_bps)

    def _path(self, key: PairKey, name: str, queue: int, down: frozenset[str]) -> PacketPath:
        if (steps := self._steps_by_tunnel.get((name, queue))) is None:
            steps = self._steps_by_tunnel[name, queue] = self._steps(self.plan.tunnels[name], queue)
        last = self.plan.tunnels[name].sites[-1]
        for index, step in enumerate(steps):
            if step.hop.link in down:
                if not (via := self.plan.vias(name)[index]):
                    return PacketPath(steps[:index], None)
                detour = self._steps(via, UNRESERVED)
                for done, each in enumerate(detour):
                    if each.hop.link in down:
                        return PacketPath(steps[:index] + detour[:done], None)
                steps, last = steps[:index] + detour, via.sites[-1]
                break
        home = self.plan.homes_by_pair[key][1].by_switch[last]
        return PacketPath(steps, None if home.name in down else (home.switch, home.port_number))

    def _steps(self, walk: Tunnel, queue: int) -> tuple[Step, ...]:
        steps, sites = [], walk.sites
        for index, link in enumerate(walk.links):
            if (step := self._step_by_values.get((sites[index], link, queue))) is None:
                step = self._step_by_values[sites[index], link, queue] = Step(Hop(sites[index], link), queue)
            steps.append(step)
        return tuple(steps)

    def slowest_meter_bps(self, key: PairKey, state: State, switch: str | None = None) -> float:
        limits = (limit for own in self.expect(key, state, switch).limits_by_path.values() for limit in own if limit)
        return min([self.plan.pair_by_key[key].bandwidth_bps, *limits])

    def smallest_burst_bits(self, key: PairKey, state: State, switch: str | None = None) -> float:
        """How much of a pair may be sent at once, and pass all its meters."""
        return self._stated_burst_bits(key) or self.slowest_meter_bps(key, state, switch) * BURST_S

    def _stated_burst_bits(self, key: PairKey) -> float | None:
        return stated_burst_bits(self._demand_by_id[key.demand], self.plan.pair_by_key[key])

    def _home_reached(self, key: PairKey, path: PacketPath | None) -> Home:
        far = self.plan.homes_by_pair[key][1].by_switch
        return far[path.exit[0] if path and path.exit else next(iter(far))]

    def queue_at_home(self, key: PairKey, path: PacketPath) -> int | None:
        """The queue in which a packet must leave the WAN after an expected path, or None if its home has no queues."""
        if self._home_reached(key, path).capacity_bps is None:
            return None
        return path.steps[-1].queue if path.steps else UNRESERVED

    def as_delivered(self, key: PairKey, packet: Packet, path: PacketPath | None = None) -> Packet:
        """The packet as it must leave the WAN, which counts as one router hop.

        That is after an expected `path`, or with None reserved and at the first home of its destination.
        """
        home = self._home_reached(key, path)
        queue = self.queue_at_home(key, path) if path else None
        neighbour = STAND_IN_MAC if home.address else home.next_hop_mac
        source = source_mac(home, RESERVED if queue is None else queue) or packet.eth_src
        macs = source, mac_number(neighbour) if neighbour else packet.eth_dst
        return as_sent_on(packet, packet.ttl - 1, home.vlan or 0, macs, packet.labels, packet.pcp, packet.vni)

    def fault(self, key: PairKey, site: str, what: str) -> str:
        return f"{self.plan.network.describe_switch(site)}: {self.plan.describe(key)} {what}"

    def path_fault(self, key: PairKey, path: PacketPath, expected: Expectation, cause: str = "") -> str:
        """The fault for a wrong path. It names the switch where `path` leaves the nearest one that the plan allows."""

        def agreement(other: PacketPath) -> tuple[int, int]:
            same = next((i for i, (a, b) in enumerate(zip(path.steps, other.steps, strict=False)) if a != b), None)
            return min(len(path.steps), len(other.steps)) if same is None else same, other.exit is not None

        planned = max(expected.share_by_path, key=agreement)
        index = agreement(planned)[0]
        sites = [expected.switch, *(self.far_end(step.hop) for step in path.steps)]
        route = f" (its way there: {' > '.join(sites[: index + 1])})" if index else ""
        looped = ", and loops" if len({step.hop for step in path.steps}) < len(path.steps) - len(planned.steps) else ""
        cause = f" ({cause})" if cause and index == len(path.steps) else ""
        return self.fault(
            key,
            sites[index],
            f"{_deed(path, index)}{cause}{looped}, but the plan says it {_deed(planned, index)}{route}",
        )

    def far_end(self, hop: Hop) -> str:
        return self.plan.network.link_by_name[hop.link].far_end(hop.site)

    def split_fault(
        self, key: PairKey, found: Mapping[PacketPath, float], expected: Expectation, tolerance: float
    ) -> str | None:
        path, most = None, 0.0
        for each, planned in expected.share_by_path.items():
            if (excess := abs(found.get(each, 0.0) - planned) - expected.tolerance(each, tolerance)) > most:
                path, most = each, excess
        if path is None:
            return None
        share = expected.share_by_path[path]
        way = ", ".join(step.hop.link for step in path.steps) or "nowhere"
        kind = "reserved" if path.steps and path.steps[0].queue in RESERVED_QUEUES else "unreserved"
        what = f"sends {found.get(path, 0):.1%} of its flows {kind} over {way}, but the plan says {share:.1%}"
        return self.fault(key, expected.switch, what)

    def meter_fault(
        self, key: PairKey, meters: Sequence[MeterUse], limits: Iterable[float | None], switch: str | None = None
    ) -> str | None:
        """The fault in the meters that a packet passed, if any. `limits` are the second meters that it may have."""
        pair = self.plan.pair_by_key[key]
        switch = switch or self.entry(key, State())
        allowed = [[pair.bandwidth_bps, *([limit] if limit else [])] for limit in limits]
        for rates in allowed:
            if len(rates) == len(meters) and all(
                abs(m.rate_bps - r) < _METER_STEP_BPS for m, r in zip(meters, rates, strict=True)
            ):
                break
        else:
            found = " and ".join(f"{format_bandwidth(each.rate_bps)} (meter {each.id})" for each in meters)
            wanted = " and ".join(map(format_bandwidth, min(allowed)))
            return self.fault(
                key, switch, f"{f'is metered at {found}' if found else 'has no meter'}, but the plan says {wanted}"
            )
        for meter in meters:
            right = self._stated_burst_bits(key) or min(max(meter.rate_bps * BURST_S, MIN_BURST_BITS), MAX_BURST_BITS)
            if abs(meter.burst_bits - right) > _METER_STEP_BPS:
                what = f"has a burst of {meter.burst_bits:,.0f} bits in meter {meter.id}, which should be {right:,.0f}"
                return self.fault(key, switch, what)
        return None


def sampling_tolerance(flows: int) -> float:
    """How far a split may stray when it is measured with that many flows."""
    return SPLIT_TOLERANCE + _SIGMAS * math.sqrt(0.25 / flows)


def stranger_fault(network: Network, probe: Probe, what: str) -> str:
    packet = f"a packet of no pair ({probe.packet}, port {probe.port})"
    return f"{network.describe_switch(probe.site)}: {packet} {what}, but it is the operator's"


def _deed(path: PacketPath, index: int) -> str:
    if index < len(path.steps):
        hop, queue = path.steps[index]
        names = {
            LOW_LATENCY: "with low latency",
            RESERVED: "reserved",
            UNRESERVED: "unreserved",
            None: "without a label",
        }
        return f"leaves over link {hop.link} {names.get(queue, f'with class bits {queue}')}"
    return f"leaves the WAN by port {path.exit[1]}" if path.exit else "is dropped"
