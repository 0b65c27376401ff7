"""Routed demands: those that have normal reservations, from which recovery works out each failover table."""

from collections import Counter, defaultdict
from collections.abc import Sequence, Set
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from wanloom.model.certificates.availability import Vector
from wanloom.model.demand import CLASSES, Demand
from wanloom.planner.paths.ends import NOTHING_DOWN, Ends, Sources
from wanloom.planner.paths.graph import Route
from wanloom.planner.paths.queue_load import buckets_of, queue_sizes, queued_by_arc
from wanloom.planner.paths.topology import Amounts, Flags, Reservations, Topology
from wanloom.planner.paths.tunnels import Candidates
from wanloom.planner.protection.claims import ByPair, Claim, Want
from wanloom.planner.state.crossings import Crossings


class RoutedDemand(NamedTuple):
    """A demand with its normal reservations, as input to recovery.

    The claim is for what was granted. Recovery serves a lower `rank` first.
    """

    name: str
    rank: tuple[float, ...]
    claim: Claim
    normal: ByPair
    is_promise: bool = False

    @property
    def periods(self) -> range:
        return range(self.claim.periods.start, self.claim.periods.stop)


def rank_of(demand: Demand) -> tuple[float, ...]:
    """The order of recovery: by class, then by the refund at stake for each bit a second.

    Without a price, high targets come first.
    """
    share = demand.refund_at_stake
    stake = (demand.price or 0) * share / demand.bandwidth_bps
    return CLASSES.index(demand.traffic_class), -stake, -share, -demand.required_availability


def claim_of(
    demand: Demand,
    periods: range | slice,
    granted_bps: Sequence[int],
    normal: ByPair,
    candidates: Candidates,
    further: Sequence[Sequence[Route]] = (),
) -> Claim:
    """A demand's claim on recovery, with the routes to try for each pair.

    `further` are the routes that each pair has in other tables. Tunnels that it has anyway cost no more rules.
    """
    wants, every_ends, by_metric = [], candidates.topology.every_ends(demand), candidates.topology.metric_of
    for index, (bps, own) in enumerate(zip(granted_bps, normal, strict=True)):
        ends = every_ends[index]
        routes = [*dict(own), *sorted(further[index] if further else (), key=by_metric)]
        routes += sorted((route for leg in ends.from_each_home for route in candidates.spare(leg)), key=by_metric)
        wants.append(Want(ends, bps, tuple(dict.fromkeys(routes)), own if all(part < bps for _, part in own) else ()))
    refund, buckets = (demand.price or 0) * demand.refund_at_stake, buckets_of(candidates.topology, demand)
    return Claim(slice(periods.start, periods.stop), refund, tuple(wants), demand.mirrors, buckets)


def routed_demand(
    demand: Demand, periods: range, granted_bps: Sequence[int], normal: ByPair, candidates: Candidates
) -> RoutedDemand:
    return RoutedDemand(demand.id, rank_of(demand), claim_of(demand, periods, granted_bps, normal, candidates), normal)


class RoutedDemands:
    """Routed demands in order of rank, with their reservations in one array.

    Pairs are numbered through them all, and so are legs, of which a pair has one for each home of its source.
    """

    def __init__(self, topology: Topology, routed_demands: Sequence[RoutedDemand], shape: tuple[int, ...]) -> None:
        self.all = sorted(routed_demands, key=lambda routed: (routed.rank, routed.name))
        self.wants = [want for routed in self.all for want in routed.claim.wants]
        self.demand_by_pair = [index for index, routed in enumerate(self.all) for _ in routed.normal]
        self._first_pair = np.cumsum([0, *(len(routed.normal) for routed in self.all)]).tolist()
        normals = [own for routed in self.all for own in routed.normal]
        self.routes = [route for own in normals for route, _ in own]
        self.bps: Amounts = np.array([bps for own in normals for _, bps in own], dtype=np.int64)
        self._first_use = np.cumsum([0, *map(len, normals)]).tolist()
        self.pair_by_use = np.repeat(np.arange(len(normals)), np.diff(self._first_use))
        uses = [(each.periods, route) for each in self.all for own in each.normal for route, _ in own]
        self.crossings = Crossings(uses, shape)
        self.legs = [leg for want in self.wants for leg in want.ends.from_each_home]
        counts = [len(want.ends.near.names) if want.ends.near else 1 for want in self.wants]
        self.pair_by_leg = np.repeat(np.arange(len(counts)), counts)
        self._granted_bps = np.array([want.bps for want in self.wants], dtype=np.int64)[self.pair_by_leg]
        self._first_legs: dict[Sources, list[int]] = defaultdict(list)
        leg_by_use: list[int] = []
        for want, own, first in zip(self.wants, normals, accumulate(counts, initial=0), strict=False):
            if near := want.ends.near:
                self._first_legs[near].append(first)
            leg_by_use += (first + (near.names.index(topology.hops[r[0]].site) if near else 0) for r, _ in own)
        self.leg_by_use = np.array(leg_by_use, dtype=np.intp)
        self._demand_by_use = np.array(self.demand_by_pair, dtype=np.intp)[self.pair_by_use]
        self.has_path_rules = np.array([each.claim.is_all_or_nothing for each in self.all], np.bool_)[
            self.demand_by_pair
        ]
        """By pair, whether its demand is symmetric, may not be split, or is low-latency."""

    def _by_leg(self, bps: Amounts) -> Vector:
        return np.bincount(self.leg_by_use, bps, len(self.legs)).astype(np.float64)

    def shares_bps(self, down: Set[str]) -> Amounts:
        """What enters at each leg's home in this state."""
        shares_bps = self._granted_bps.copy()
        for near, first_legs in self._first_legs.items():
            entering = near.entering(down)
            for index, name in enumerate(near.names):
                legs = np.add(first_legs, index)
                shares_bps[legs] = -(-shares_bps[legs] // len(entering)) if name in entering else 0
        return shares_bps

    def short_legs(self, live_bps: Amounts, down: Set[str]) -> Flags:
        return self._by_leg(live_bps) < self.shares_bps(down)

    def short_pairs(self, live_bps: Amounts, down: Set[str]) -> Flags:
        return np.bincount(self.pair_by_leg, self.short_legs(live_bps, down), len(self.wants)) > 0

    def traffic(self, live_bps: Amounts, down: Set[str]) -> Vector:
        """The traffic on each reservation, as `rates.entering_rates` has it."""
        used = np.minimum(1, self.shares_bps(down) / np.maximum(self._by_leg(live_bps), 1))
        return np.asarray(live_bps * used[self.leg_by_use])

    @cached_property
    def normal_load_bps(self) -> Amounts:
        return self.crossings.whole_load(self.bps)

    def load(self, live_bps: Amounts) -> Amounts:
        """The load of reservations of which most are the normal ones."""
        return self.normal_load_bps - self.crossings.load_of_few(self.bps - live_bps)

    def fitted(self, wanted_bps: Amounts, room_bps: Amounts) -> Amounts:
        """The reservations cut down to fit. A demand with path rules keeps all of its own or none."""
        if (self.load(wanted_bps) <= room_bps).all():
            return wanted_bps.copy()
        given_bps = self.crossings.fitted(wanted_bps, room_bps)
        broken = self._demand_by_use[(given_bps != wanted_bps) & self.has_path_rules[self.pair_by_use]]
        if not len(broken):
            return given_bps
        return self.fitted(wanted_bps * ~np.isin(self._demand_by_use, broken), room_bps)

    def free_bits(self, topology: Topology, live_bps: Amounts) -> Amounts | None:
        """By period and arc, the room that these reservations leave in the low-latency queues, if any needs some."""
        if not (queued := [(index, each) for index, each in enumerate(self.all) if each.claim.buckets]):
            return None
        free_bits = np.broadcast_to(queue_sizes(topology), self.crossings.shape).copy()
        for index, routed in queued:
            for arc, bits in queued_by_arc(topology, routed.claim.buckets, self.of(index, live_bps)).items():
                free_bits[routed.claim.periods, arc] -= bits
        return free_bits

    @cached_property
    def normal_traffic_bps(self) -> Amounts:
        return np.ceil(self.traffic(self.bps, NOTHING_DOWN)).astype(np.int64)

    @cached_property
    def traffic_by_ends(self) -> dict[Ends, Counter[Route]]:
        """The normal traffic on each route, by the ends of its legs."""
        found: dict[Ends, Counter[Route]] = defaultdict(Counter)
        uses = zip(self.leg_by_use.tolist(), self.routes, self.normal_traffic_bps.tolist(), strict=True)
        for leg, route, bps in uses:
            found[self.legs[leg]][route] += bps
        return found

    @cached_property
    def claims(self) -> list[Claim]:
        return [routed.claim for routed in self.all]

    def owners(self, pairs: Flags) -> list[int]:
        return list(dict.fromkeys(self.demand_by_pair[pair] for pair in np.flatnonzero(pairs).tolist()))

    def owner(self, pair: int) -> RoutedDemand:
        return self.all[self.demand_by_pair[pair]]

    def pairs_of(self, routed: int) -> range:
        return range(self._first_pair[routed], self._first_pair[routed + 1])

    def reservations(self, pair: int, bps: Amounts) -> Reservations:
        uses = slice(self._first_use[pair], self._first_use[pair + 1])
        return tuple(each for each in zip(self.routes[uses], bps[uses].tolist(), strict=True) if each[1])

    def of_leg(self, leg: int, bps: Amounts) -> Reservations:
        pair = self.pair_by_leg[leg]
        uses = (use for use in range(*self._first_use[pair : pair + 2]) if bps[use] and self.leg_by_use[use] == leg)
        return tuple((self.routes[use], int(bps[use])) for use in uses)

    def of(self, routed: int, bps: Amounts) -> ByPair:
        return tuple(self.reservations(pair, bps) for pair in self.pairs_of(routed))


def packed(bps_by_route: dict[Route, int], amounts_bps: Sequence[int]) -> list[Reservations]:
    """Lay the amounts on the routes one after another, so that few are split. The last may be left short."""
    routes = sorted(((bps, route) for route, bps in bps_by_route.items() if bps > 0), key=lambda each: each[0])
    found: list[Reservations] = []
    for wanted in amounts_bps:
        own = []
        while wanted and routes:
            room, route = routes.pop()
            own.append((route, taken := min(wanted, room)))
            wanted -= taken
            routes += [(room - taken, route)] * (room > taken)
        found.append(tuple(own))
    return found
