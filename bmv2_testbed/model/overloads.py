"""What the installed weights and meters let pairs reserve in one state, held against the plan's capacities."""

from collections import defaultdict
from collections.abc import Set

from wanloom.bmv2_testbed.model.wan import Journey, Walk
from wanloom.model.network import Hop
from wanloom.model.plan import PairKey, Plan
from wanloom.model.quantities import format_bandwidth
from wanloom.model.rates import entry_shares
from wanloom.model.slots import MAX_LINK_LOAD, SLOTS
from wanloom.p4src.wire import RESERVED_QUEUES

Walks = dict[PairKey, dict[str, Walk]]
"""For each pair, and each switch at which it may enter, what became of one of its probes."""
_Flow = tuple[Journey, float]
_NEARLY_TOO_MUCH = MAX_LINK_LOAD * (1 - 1e-6)  # Sums drift as loads come and go.


class _PairLoad:
    """The most that a pair can reserve on each link and home, and the fault if that is above its bandwidth in all.

    It holds for these `walks`, while these homes are down.
    """

    def __init__(self, walks: dict[str, Walk], homes_down: Set[str]) -> None:
        self.walks = walks
        self.homes_down = homes_down
        self.bps_by_hop: dict[Hop, float] = {}
        self.fault: str | None = None


class Overloads:
    """The check of a plan's capacities against what probes found, in one state after another.

    A pair counts with the worse of two cases: its site sends each switch its share, or sends each the whole bandwidth.
    Without second meters, which a target must own up to, a switch that has a share is sent no more than that. Most
    states leave most pairs as they were, so the load is kept, and only changed.
    """

    def __init__(self, plan: Plan, *, has_second_meters: bool) -> None:
        self._plan = plan
        self._has_second_meters = has_second_meters
        self._first: dict[PairKey, _PairLoad] = {}
        self._counted: dict[PairKey, _PairLoad] = {}
        self._bps_by_hop: dict[Hop, float] = {}

    def faults(self, down: Set[str], found: Walks) -> list[str]:
        """The faults for links and homes that are overbooked, and for pairs with more than their bandwidth reserved."""
        network, faults = self._plan.network, []
        homes_down = frozenset([name for name in down if name in network.home_by_name])
        for key in [key for key in self._counted if key not in found]:
            self._count(self._counted.pop(key), -1.0)
        for key, walks in found.items():
            if not (own := self._counted.get(key)) or own.walks != walks or own.homes_down != homes_down:
                own = self._recount(key, walks, homes_down)
            if own.fault:
                faults.append(own.fault)
        for hop, roughly_bps in self._bps_by_hop.items():
            link = network.link_by_name.get(hop.link)
            capacity_bps = link.capacity_from(hop.site) if link else network.home_by_name[hop.link].capacity_bps
            if (
                capacity_bps is not None
                and roughly_bps > capacity_bps * _NEARLY_TOO_MUCH
                and (fault := self._fault(hop, capacity_bps))
            ):
                faults.append(fault)
        return faults

    def _recount(self, key: PairKey, walks: dict[str, Walk], homes_down: Set[str]) -> _PairLoad:
        if old := self._counted.get(key):
            self._count(old, -1.0)
        if not (own := self._first.get(key)) or own.walks != walks or own.homes_down != homes_down:
            self._weigh(key, own := _PairLoad(walks, homes_down))
            self._first.setdefault(key, own)
        self._count(own, 1.0)
        self._counted[key] = own
        return own

    def _count(self, load: _PairLoad, sign: float) -> None:
        for hop, bps in load.bps_by_hop.items():
            self._bps_by_hop[hop] = self._bps_by_hop.get(hop, 0.0) + sign * bps

    def _fault(self, hop: Hop, capacity_bps: float) -> str | None:
        by_pair = {key: own.bps_by_hop[hop] for key, own in self._counted.items() if hop in own.bps_by_hop}
        if (bps := sum(by_pair.values(), 0.0)) <= capacity_bps * MAX_LINK_LOAD:
            return None
        network, largest = self._plan.network, self._plan.describe(max(by_pair, key=by_pair.__getitem__))
        part = f"{'link' if hop.link in network.link_by_name else 'home'} {hop.link}"
        amounts = f"{format_bandwidth(bps)} of {format_bandwidth(capacity_bps)}"
        switch = network.describe_switch(hop.site)
        return f"{switch}: the installed weights load {part} with {amounts}, most of all by {largest}"

    def _weigh(self, key: PairKey, own: _PairLoad) -> None:
        plan, pair, walks = self._plan, self._plan.pair_by_key[key], own.walks
        shares = entry_shares(plan, key, own.homes_down)
        flows = [flow for switch, bps in shares.items() if switch in walks for flow in _reserved(walks[switch], bps)]
        load = own.bps_by_hop = _by_hop(plan, key, flows)
        if len(walks) > 1:
            sent = dict.fromkeys(walks, pair.bandwidth_bps) | ({} if self._has_second_meters else shares)
            flows = [flow for switch, walk in walks.items() for flow in _metered(_reserved(walk, sent[switch]))]
            load |= {hop: max(bps, load.get(hop, 0.0)) for hop, bps in _by_hop(plan, key, flows).items()}
            if (total_bps := sum([bps for _, bps in flows], 0.0)) > pair.bandwidth_bps * MAX_LINK_LOAD:
                amounts = f"{format_bandwidth(total_bps)} reserved, of its {format_bandwidth(pair.bandwidth_bps)}"
                own.fault = (
                    f"site {pair.src}: {plan.describe(key)} gets {amounts}, if it sends that at each of its homes"
                )


def _reserved(walk: Walk, sent_bps: float) -> list[_Flow]:
    own = [each for each in walk.journeys if each.path.steps and each.path.steps[0].queue in RESERVED_QUEUES]
    return [(each, sent_bps * each.slots.bit_count() / SLOTS) for each in own]


def _metered(flows: list[_Flow]) -> list[_Flow]:
    """One switch's flows, less what their last meters hold back."""
    offered_bps: dict[object, float] = defaultdict(float)
    for journey, bps in flows:
        offered_bps[journey.meters[-1:]] += bps
    return [
        (each, bps * min(1, each.meters[-1].rate_bps / offered_bps[each.meters[-1:]]) if each.meters else bps)
        for each, bps in flows
    ]


def _by_hop(plan: Plan, key: PairKey, flows: list[_Flow]) -> dict[Hop, float]:
    load, far = defaultdict[Hop, float](float), plan.homes_by_pair[key][1].by_switch
    for journey, bps in flows:
        steps, way_out = journey.path
        for hop, queue in steps:
            if queue in RESERVED_QUEUES:
                load[hop] += bps
        if way_out and steps[-1].queue in RESERVED_QUEUES and (home := far.get(way_out[0])) and home.name:
            load[Hop(home.switch, home.name)] += bps
    return load
