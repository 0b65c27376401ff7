"""An overlay for a state that no failover table foresaw, as SWAN recomputes after a failure.

Whatever the plan serves there stays on its tunnels, and gives up only the spares that it doesn't need. The others are
then placed in what is free.
"""

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Mapping
from functools import cache

import numpy as np

from wanloom.model.checks.queues import queued_by_hop
from wanloom.model.network import Tunnel
from wanloom.model.overlay import OverlaidPlan, Overlay
from wanloom.model.plan import Backup, Change, FailoverTable, PairKey, Plan, PlannedDemand, pair_keys
from wanloom.model.queueing import is_low_latency
from wanloom.model.rates import entry_shares, is_served, live_reservations
from wanloom.model.slots import MAX_LINK_LOAD, most_installed_bps
from wanloom.planner.paths.backups import Detours
from wanloom.planner.paths.ends import Ends
from wanloom.planner.paths.graph import Route
from wanloom.planner.paths.queue_load import buckets_of, queue_sizes
from wanloom.planner.paths.topology import Amounts, Reservations, Topology
from wanloom.planner.placement.pair_space import needed_bps
from wanloom.planner.protection.claims import ByPair, Claim, Shortfall, Want
from wanloom.planner.protection.routed_demands import rank_of
from wanloom.planner.protection.table_room import TableRoom

_DETOUR = 1.3  # A tunnel that the pair has already is taken if it is no longer than this times the shortest.


def recompute(plan: Plan, down: frozenset[str]) -> OverlaidPlan | None:
    """The plan with an overlay for exactly this state. None if a table is for it, or if it would gain nothing."""
    if down in plan.down_by_table:
        return None
    state = _State(plan, down)
    served, short = list[PlannedDemand](), list[PlannedDemand]()
    for demand in (each for each in plan.demands if each.admitted and all(pair.bandwidth_bps for pair in each.pairs)):
        (served if is_served(plan, demand, down) else short).append(demand)
    if not short:
        return None
    kept = {key: state.needed(key, demand) for demand in served for key in pair_keys(demand)}
    claims = {demand.id: state.claim(demand) for demand in short}
    short.sort(key=lambda demand: (rank_of(demand)[:2], state.cost(claims[demand.id])))
    free_bps, free_bits = state.free_bps(kept)[None, :], state.free_bits(served, kept)[None, :]
    room = TableRoom(state.topology, down, free_bps, [claims[each.id] for each in short], [], free_bits)
    after = room.fill([Shortfall(index, state.live(demand)) for index, demand in enumerate(short)])
    if not any(itertools.starmap(room.is_served, after.items())):
        return None
    placed = {key: own for index, each in after.items() for key, own in zip(pair_keys(short[index]), each, strict=True)}
    return state.overlaid(kept, placed)


class _State:
    """A plan in one state, as the planner's routes."""

    def __init__(self, plan: Plan, down: frozenset[str]) -> None:
        self.topology = Topology(plan.network)
        self._plan, self._down, self._table = plan, down, plan.active_table(down)
        self._lengths = self.topology.without(self.topology.length, down)
        demand_by_id = {demand.id: demand for demand in plan.demands}
        self._ends = cache(lambda key: self.topology.ends(plan.pair_by_key[key], demand_by_id[key.demand]))
        self._route = cache(lambda name, ends: self.topology.route(plan.tunnels[name], ends) or ())
        self._tree = cache(lambda src: self.topology.graph.tree(self.topology.number_by_site[src], self._lengths))

    def _routes(self, key: PairKey, bps_by_tunnel: Mapping[str, float]) -> Reservations:
        found = Counter[Route]()
        for name, bps in bps_by_tunnel.items():
            found[self._route(name, self._ends(key))] += math.ceil(bps)
        return tuple(found.items())

    def live(self, demand: PlannedDemand) -> ByPair:
        """What a demand has on live tunnels, from the switches where it enters."""
        return tuple(self._routes(key, self._in_use(key)) for key in pair_keys(demand))

    def _in_use(self, key: PairKey) -> dict[str, float]:
        shares = entry_shares(self._plan, key, self._down)
        live = live_reservations(self._plan, key, self._table, self._down).items()
        return {name: bps for name, bps in live if self._plan.tunnels[name].sites[0] in shares}

    def needed(self, key: PairKey, demand: PlannedDemand) -> dict[str, float]:
        """The reservations that a served pair keeps: at each switch the shortest that takes its share, or else all."""
        if demand.symmetric:
            return live_reservations(self._plan, key, self._table, self._down)
        kept: dict[str, float] = {}
        for switch, share_bps in entry_shares(self._plan, key, self._down).items():
            live = live_reservations(self._plan, key, self._table, self._down, switch)
            whole = [name for name, bps in live.items() if bps >= share_bps]
            best = min(
                whole, key=lambda name: self.topology.metric_of(self._route(name, self._ends(key))), default=None
            )
            least_bps = math.ceil(
                share_bps if self._plan.pair_by_key[key].split else self._plan.pair_by_key[key].bandwidth_bps
            )
            kept |= {best: min(live[best], least_bps)} if best else live
        return kept

    def free_bps(self, kept: Mapping[PairKey, Mapping[str, float]]) -> Amounts:
        """By arc, what these reservations leave, once switches have rounded their splits."""
        free_bps = self.topology.capacity_bps.tolist()
        for key, own in kept.items():
            load_bps = dict(own)
            for switch, share_bps in entry_shares(self._plan, key, self._down).items() if len(own) > 1 else ():
                split = {name: bps for name, bps in own.items() if self._plan.tunnels[name].sites[0] == switch}
                most = most_installed_bps(tuple(split.values()), share_bps)
                load_bps |= {name: max(split[name], bps / MAX_LINK_LOAD) for name, bps in zip(split, most, strict=True)}
            for route, bps in self._routes(key, load_bps):
                for arc in route:
                    free_bps[arc] -= bps
        return np.array(free_bps, dtype=np.int64)

    def free_bits(self, served: Iterable[PlannedDemand], kept: Mapping[PairKey, Mapping[str, float]]) -> Amounts:
        """By arc, the room that the kept reservations of these demands leave in its low-latency queue."""
        free_bits = queue_sizes(self.topology)
        for demand in filter(is_low_latency, served):
            for key, bucket in zip(pair_keys(demand), buckets_of(self.topology, demand), strict=True):
                for hop, bits in queued_by_hop(self._plan, key, bucket, kept[key]).items():
                    free_bits[self.topology.arc_by_hop[hop]] -= bits
        return free_bits

    def claim(self, demand: PlannedDemand) -> Claim:
        """A demand's claim. Its own tunnels come first, as the switches have their labels."""
        wants = []
        for key, pair, ends in zip(pair_keys(demand), demand.pairs, self.topology.every_ends(demand), strict=True):
            own = dict.fromkeys(self._route(name, self._ends(key)) for name in self._plan.tunnels_of(key))
            shortest = self._distance(ends) * _DETOUR
            routes = (
                route
                for route in own
                if self.topology.allows(ends, route) and self.topology.length_of(route) <= shortest
            )
            wants.append(Want(ends, needed_bps(pair), tuple(sorted(routes, key=self.topology.length_of)), ()))
        return Claim(slice(0, 1), 0, tuple(wants), demand.mirrors, buckets_of(self.topology, demand))

    def _distance(self, ends: Ends) -> float:
        dst = self.topology.number_by_site[ends.dst]
        return max((self._tree(leg.src).distance[dst] for leg, _ in ends.legs(self._down, 1)), default=math.inf)

    def cost(self, claim: Claim) -> float:
        """The least that a claim takes of the network."""
        return sum(want.bps * self._distance(want.ends) for want in claim.wants)

    def overlaid(
        self, kept: Mapping[PairKey, dict[str, float]], placed: Mapping[PairKey, Reservations]
    ) -> OverlaidPlan:
        plan, topology, detours = self._plan, self.topology, Detours(self.topology, {}, self._down)
        tunnels, backups = dict[str, Tunnel](), list[Backup]()
        names = (name for number in itertools.count(1) if (name := f"o{number}") not in plan.tunnels)

        def add(route: Route) -> str:
            tunnels[name := next(names)] = topology.tunnel(route)
            return name

        @cache
        def new_tunnel(ends: Ends, route: Route) -> str:
            name, vias = add(route), zip(route, detours.backups(ends, route), strict=True)
            backups.extend(Backup(tunnel=name, link=topology.hops[arc].link, via=add(via)) for arc, via in vias if via)
            return name

        reserved = dict(kept)
        for key, reservations in placed.items():
            own = {self._route(name, self._ends(key)): name for name in plan.tunnels_of(key)}
            reserved[key] = {own.get(route) or new_tunnel(self._ends(key), route): bps for route, bps in reservations}
        changes = tuple(
            Change(demand=key.demand, pair=key.pair, reserved_bps=reserved[key])
            for key, pair in plan.pair_by_key.items()
            if reserved.get(key, pair.reserved_bps) != pair.reserved_bps
        )
        table = FailoverTable(down=tuple(sorted(self._down)), changes=changes)
        return Overlay(tunnels=tunnels, backups=tuple(backups), table=table).on(plan)
