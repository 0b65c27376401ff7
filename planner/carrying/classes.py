"""Allocation by traffic class, in order of priority: each class shares what those before it leave."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from wanloom.errors import InputError, Problem, quote
from wanloom.model.demand import CLASSES, Demand, TrafficClass
from wanloom.model.plan import PairKey, pair_keys
from wanloom.planner.carrying.allocator import AllocationProblem, Allocator
from wanloom.planner.carrying.fixed_routes import Diversity, RouteFixer, partners_of
from wanloom.planner.carrying.legs import (
    NOTHING,
    CarriedPair,
    Pairs,
    carried_pairs,
    pair_grants,
    pairs_from_every_home,
    with_entry_limits,
    within_entries,
)
from wanloom.planner.carrying.rounding import made_whole
from wanloom.planner.compute.deadline import Deadline
from wanloom.planner.paths.ends import Ends
from wanloom.planner.paths.graph import Route
from wanloom.planner.paths.path_rules import footprint_of
from wanloom.planner.paths.topology import Amounts, Topology
from wanloom.planner.paths.tunnels import Candidates
from wanloom.planner.protection.claims import ByPair
from wanloom.planner.protection.routed_demands import RoutedDemand, RoutedDemands, routed_demand
from wanloom.planner.state.crossings import Periods
from wanloom.planner.state.entry import Entry

Allowed = Mapping[tuple[TrafficClass, Ends], Sequence[Route]]
"""The only routes that flows may take, by their class and the ends of their legs."""


@dataclass
class ClassAllocation:
    """The result of allocating all classes: the load on links, and what each demand holds.

    A demand that is not routed was granted nothing, and has a reason if a path rule may be the cause. The figures of a
    class other than guaranteed have its name.
    """

    load_bps: Amounts
    routed_by_id: dict[str, RoutedDemand] = field(default_factory=dict)
    reasons: dict[str, str] = field(default_factory=dict)
    figures: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class ClassAllocator:
    """An allocator applied to one network, class by class.

    All classes but background leave the share `scratch` of every link free.
    """

    allocator: Allocator
    topology: Topology
    candidates: Candidates
    scratch: float

    def share(
        self,
        demands: Sequence[Demand],
        periods: Periods,
        free_bps: Amounts,
        deadline: Deadline,
        allowed: Allowed | None = None,
        promises: Collection[Entry] = (),
    ) -> ClassAllocation:
        """Share out what is free. Demands keep off the normal routes of the `promises` that they are diverse from."""
        topology, shares = self.topology, ClassAllocation(np.zeros_like(free_bps))
        scratch_bps = np.ceil(np.round(topology.capacity_bps * self.scratch, 3)).astype(np.int64)
        diversity = Diversity(partners_of([*demands, *(each.demand for each in promises)]), {})
        diversity.routes_by_id.update((each.demand.id, _routes_in(each.normal)) for each in promises)
        for kind in CLASSES:
            if own := [demand for demand in demands if demand.traffic_class == kind]:
                room_bps = np.maximum(free_bps - shares.load_bps - scratch_bps * (kind != "background"), 0)
                fixer = RouteFixer(topology, diversity, room_bps, partial(self._only_routes, allowed, kind))
                pairs = self._pairs(own, periods, diversity, fixer, shares.reasons)
                routed_demands, figures = self._allocate(own, pairs, room_bps, deadline, allowed)
                shares.routed_by_id |= {routed.name: routed for routed in routed_demands}
                shares.figures |= {("" if kind == "guaranteed" else f"{kind}_") + k: v for k, v in figures.items()}
                held = RoutedDemands(topology, routed_demands, free_bps.shape)
                entering = [(want.ends, each.periods, want.bps) for each in routed_demands for want in each.claim.wants]
                shares.load_bps += held.crossings.whole_load(held.bps) + within_entries(topology, entering, room_bps)[1]
                diversity.routes_by_id.update({demand.id: [] for demand in own})
                diversity.routes_by_id.update((each.name, _routes_in(each.normal)) for each in routed_demands)
                self._require_diverse(own, diversity)
        shares.reasons = {name: text for name, text in shares.reasons.items() if name not in shares.routed_by_id}
        return shares

    def _routes(self, allowed: Allowed | None, kind: TrafficClass, ends: Ends) -> Sequence[Route]:
        return self.candidates.normal(ends) if allowed is None else allowed.get((kind, ends), ())

    def _only_routes(self, allowed: Allowed | None, kind: TrafficClass, ends: Ends) -> Sequence[Route] | None:
        """The routes to which a leg with path rules is bound, if any. Its rules outrank the tunnel selection."""
        return self._routes(allowed, kind, ends) if allowed is not None or self.candidates.is_pinned(ends) else None

    def _pairs(
        self,
        demands: Sequence[Demand],
        periods: Periods,
        diversity: Diversity,
        fixer: RouteFixer,
        reasons: dict[str, str],
    ) -> Pairs:
        """The pairs to allocate for. A demand with path rules gets the reason that it would be refused with."""
        found: dict[PairKey, CarriedPair] = {}
        for demand in demands:
            if not self.allocator.chooses_paths:
                found |= pairs_from_every_home(self.topology, demand, periods.of(demand.window))
                continue
            pairs = carried_pairs(self.topology, demand, periods.of(demand.window))
            if not (rules := ", ".join(diversity.rules(demand))):
                found |= pairs
            elif fixed := fixer.fix(demand, pairs):
                found |= fixed
                reasons[demand.id] = f"its path rules ({rules}) fix its route, and {self.allocator.refusal}"
            elif reason := fixer.obstacle(demand, pairs):
                reasons[demand.id] = reason
        return found

    def _allocate(
        self, demands: Sequence[Demand], pairs: Pairs, room_bps: Amounts, deadline: Deadline, allowed: Allowed | None
    ) -> tuple[list[RoutedDemand], dict[str, float]]:
        """The demands of one class that are granted anything, and the scheme's figures."""
        topology, allocator, routed_demands = self.topology, self.allocator, []
        routes_of = partial(self._routes, allowed, demands[0].traffic_class)
        demands = [demand for demand in demands if PairKey(demand.id, 0) in pairs]
        own_bps = room_bps if allocator.holds_standby else with_entry_limits(topology, pairs, room_bps)
        is_open = allowed is None and self.candidates.generates
        traffic = AllocationProblem(topology, self.candidates, demands, pairs, own_bps, deadline, routes_of, is_open)
        by_leg = made_whole(traffic, allocator.allocate(traffic))
        grants = pair_grants(topology, demands, pairs, by_leg, room_bps, may_trim=not allocator.holds_standby)
        for demand in demands:
            granted_bps, normal = zip(*(grants.get(key, NOTHING) for key in pair_keys(demand)), strict=True)
            if any(granted_bps):
                periods = pairs[PairKey(demand.id, 0)].periods
                routed_demands.append(routed_demand(demand, periods, granted_bps, normal, self.candidates))
        return routed_demands, traffic.figures

    def _require_diverse(self, demands: Sequence[Demand], diversity: Diversity) -> None:
        """Refuse given paths that meet those of a partner in an earlier class, which their scheme never saw."""
        for demand in () if self.allocator.chooses_paths else demands:
            for other in diversity.partners(demand):
                own, theirs = (
                    footprint_of(self.topology, diversity.routes_by_id.get(d.id, ())) for d in (demand, other)
                )
                if own & theirs:
                    fault = f"demand {quote(demand.id)} must be diverse_from {quote(other.id)}"
                    raise InputError(Problem("bad-scheme", f"{fault}, but their paths share {min(own & theirs)}"))

    def tiers(self, routed_demands: Sequence[RoutedDemand]) -> list[list[RoutedDemand]]:
        """The demands in tiers for `Occupancy`: one for each class if the scheme `gives_way`, and else just one."""
        if not self.allocator.gives_way:
            return [list(routed_demands)]
        return [[each for each in routed_demands if each.rank[0] == number] for number in range(len(CLASSES))]


def _routes_in(normal: ByPair) -> list[Route]:
    return [route for own in normal for route, _ in own]
