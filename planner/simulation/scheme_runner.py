"""The running of a scheme inside a simulation.

It uses the planner's own admitted set and recovery, but fills only the tables that become active.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from wanloom.executor import Executor
from wanloom.model.certificates.availability import Vector
from wanloom.model.demand import Demand
from wanloom.model.network import Network
from wanloom.model.plan import NORMAL
from wanloom.model.queueing import is_low_latency
from wanloom.model.rates import spread
from wanloom.planner.admission.one_demand import admit
from wanloom.planner.carrying.legs import within_entries
from wanloom.planner.compute.deadline import Deadline
from wanloom.planner.options import Recovery
from wanloom.planner.paths.ends import Ends
from wanloom.planner.paths.graph import Route
from wanloom.planner.paths.topology import Reservations, Topology
from wanloom.planner.pipeline import bate
from wanloom.planner.pipeline.finishing import failover_tables
from wanloom.planner.pipeline.scheme_registry import Scheme
from wanloom.planner.protection.claims import ByPair
from wanloom.planner.protection.recovery import Occupancy, recover
from wanloom.planner.protection.routed_demands import RoutedDemand
from wanloom.planner.state.crossings import Periods
from wanloom.planner.state.failover_tables import Down

_Granted = list[tuple[Ends, float]]
"""The ends and bandwidth of each pair of a demand."""


class SchemeRunner:
    """One scheme's state during a simulation run.

    Promises are decided on arrival. Other demands wait for the next round of rescheduling.
    """

    def __init__(self, network: Network, scheme: Scheme) -> None:
        self._scheme, self._executor = scheme, Executor(workers=1)
        network = network.derated(scheme.options.overhead)
        self._search = bate.start_search(network, scheme.options, None)
        self._admitted = self._search.admitted
        self._classes = scheme.class_allocator(Topology(network))
        self.topology = self._classes.topology
        self._occupancy = Occupancy(self.topology, self._search, Periods(self._admitted.residual, ()))
        self._tables = failover_tables(self._search, scheme.options.recovery)
        self._number_by_table = {down: number for number, down in enumerate(self._search.loss_model.down_by_table)}
        self._carried: dict[str, Demand] = {}
        self._routed: dict[str, RoutedDemand] = {}
        self._carried_bps = np.zeros((1, len(self.topology.hops)), np.int64)
        self._changes_by_table: dict[Down, dict[str, ByPair]] = {}

    def arrive(self, demand: Demand) -> bool:
        """Take in a new demand, and say whether it is admitted."""
        if self._scheme.carries(demand):
            self._carried[demand.id] = demand
            return False
        reason = admit(self._search, demand, effort=self._scheme.options.effort)
        self._admitted.commit()
        if not reason:
            self._changes_by_table.clear()
        return not reason

    def leave(self, name: str) -> None:
        """Remove a demand. The tables otherwise stay as they are."""
        self._carried.pop(name, None)
        self._routed.pop(name, None)
        if name in self._admitted.entry_by_id:
            self._admitted.remove(name)
            self._admitted.commit()
            self._admitted.forget_obstacles()

    def reschedule(self) -> dict[str, float]:
        """Run one round of rescheduling. Gives the bandwidth that each carried demand is granted."""
        if self._admitted.entry_by_id:
            bate.reschedule(self._search, self._scheme.options, self._executor, Deadline())
            self._admitted.commit()
            self._admitted.forget_obstacles()
        free_bps = self._occupancy.free_bps(NORMAL)
        carried, promises = (
            [d for d in self._carried.values() if not is_low_latency(d)],
            self._admitted.entry_by_id.values(),
        )
        shares = self._classes.share(carried, self._occupancy.periods, free_bps, Deadline(), promises=promises)
        self._routed, self._carried_bps = shares.routed_by_id, shares.load_bps
        self._changes_by_table.clear()
        return {name: sum(bps for _, bps in self._granted(name)) for name in self._carried}

    def short_of_grant(self, down: Down) -> dict[str, float]:
        """The reserved traffic of each demand that has less than it was granted in this state."""
        table = next((each for each in self._tables if each <= down), Down()) if down else down
        number, dead = self._number_by_table.get(table, NORMAL), frozenset(self.topology.arcs_of(down))
        changes, names = self._changes(table), dict[str, None]()
        if down:
            entries = self._admitted.entry_by_id.items()
            names = dict.fromkeys(n for n, e in entries if number in e.short_tables() or not dead.isdisjoint(e.arcs))
            names |= dict.fromkeys(n for n, h in self._routed.items() if _crosses(h.normal, dead))
        found, taken_in = {}, self._taken_in()
        for name in names | dict.fromkeys(filter(self._is_present, changes)) | dict.fromkeys(taken_in):
            pairs = taken_in.get(name) or self._granted(name)
            by_pair = changes[name] if name in changes else self._reservations(name, number)
            missing_bps = sum(left for _, left in self._spread(pairs, by_pair, down, dead))
            if missing_bps or name in taken_in:
                found[name] = sum(bps for _, bps in pairs) - missing_bps
        return found

    def utilisation(self) -> Vector:
        """The utilisation of each direction of each link by reserved traffic, with nothing down."""
        traffic_bps, changes = [0.0] * len(self.topology.hops), self._changes(Down())
        taken_in, links = self._taken_in(), slice(self.topology.link_arcs)
        for name in (*self._admitted.entry_by_id, *self._routed):
            by_pair = changes[name] if name in changes else self._reservations(name, NORMAL)
            for rates, _ in self._spread(taken_in.get(name) or self._granted(name), by_pair, Down(), frozenset()):
                for route, bps in rates.items():
                    for arc in route:
                        traffic_bps[arc] += bps
        return np.asarray(traffic_bps[links] / np.maximum(self.topology.capacity_bps[links], 1))

    def _changes(self, table: Down) -> dict[str, ByPair]:
        """The reservations that a table changes, by demand id.

        With nothing down, carried demands give way to the promises that have come since the last round.
        """
        if table not in self._changes_by_table:
            self._changes_by_table[table] = {}
            if table or (self._routed and (self._carried_bps > self._occupancy.free_bps(NORMAL)).any()):
                method = self._scheme.options.recovery if table else "none"
                self._changes_by_table[table] = self._recover(table, method)
        return self._changes_by_table[table]

    def _recover(self, table: Down, method: Recovery) -> dict[str, ByPair]:
        routed_demands, normal = list(self._routed.values()), self._changes(Down()) if table else {}
        trimmed = [each._replace(normal=normal.get(each.name, each.normal)) for each in routed_demands]
        occupancy = self._occupancy._replace(tiers=self._classes.tiers(trimmed if normal else routed_demands))
        return normal | recover(occupancy, [table], method, self._executor, Deadline())[0].changes

    def _is_present(self, name: str) -> bool:
        return name in self._routed or name in self._admitted.entry_by_id

    def _granted(self, name: str) -> _Granted:
        if entry := self._admitted.entry_by_id.get(name):
            return [(self.topology.ends(pair), pair.bandwidth_bps) for pair in entry.demand.pairs]
        return [(want.ends, want.bps) for want in self._routed[name].claim.wants] if name in self._routed else []

    def _taken_in(self) -> dict[str, _Granted]:
        """What is left for the carried demands whose homes have been filled by promises since the last round."""
        if (
            not self.topology.limited_exits
            or (self._carried_bps <= (free_bps := self._occupancy.free_bps(NORMAL))).all()
        ):
            return {}
        found: dict[str, _Granted] = {}
        for tier in self._classes.tiers(list(self._routed.values())):
            wanted = [(want.ends, each.periods, want.bps) for each in tier for want in each.claim.wants]
            given_bps, load_bps = within_entries(self.topology, wanted, free_bps)
            free_bps, given = free_bps - load_bps, iter(given_bps)
            found |= {each.name: [(want.ends, float(next(given))) for want in each.claim.wants] for each in tier}
        return {name: own for name, own in found.items() if own != self._granted(name)}

    def _spread(
        self, pairs: _Granted, by_pair: ByPair, down: Down, dead: frozenset[int]
    ) -> Iterator[tuple[dict[Route, float], float]]:
        """For each home at which a pair enters, its share by live route, and the rest. With no home up, all is left."""
        for (ends, bps), own in zip(pairs, by_pair, strict=True):
            live = {route: part for route, part in own if dead.isdisjoint(route)}
            if not (entering := ends.near.entering(down) if ends.near else []):
                yield spread(bps, live)
            for home in entering:
                from_home = {route: part for route, part in live.items() if self.topology.hops[route[0]].site == home}
                yield spread(bps / len(entering), from_home)

    def _reservations(self, name: str, table: int) -> ByPair:
        if name in self._routed:
            return self._routed[name].normal
        entry = self._admitted.entry_by_id[name]
        return entry.normal if table == NORMAL else entry.in_table(table)


def _crosses(by_pair: Iterable[Reservations], dead: frozenset[int]) -> bool:
    return any(not dead.isdisjoint(route) for own in by_pair for route, _ in own)
