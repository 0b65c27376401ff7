"""The search for reservations that fit in a ledger and keep a demand's promise."""

import math
from collections.abc import Sequence

import numpy as np

from wanloom.model.availability import Certifier, Need, Vector, availability_from, need_of
from wanloom.model.demand import Demand, Pair
from wanloom.model.plan import NORMAL
from wanloom.planner.ledger import SPARE_COST, Ledger, Placement, Reservations
from wanloom.planner.splitting import cheapest_split
from wanloom.planner.topology import BLOCKED, Ends, Route, Topology, Weights
from wanloom.planner.tunnels import Candidates, likeliest_outages

MAX_PIECES = 8
"""Routes that are added to a pair's candidates to make up its bandwidth from what room is left."""
_MAX_OUTAGES_SURVIVED = 24
_WORTHWHILE_GAIN = 0.05  # A spare must remove this share of its table's loss.
_SLACK = 5e-15  # Below the last digit of a certificate.


def needed_bps(pair: Pair) -> int:
    return math.ceil(pair.bandwidth_bps)


def pieces(
    topology: Topology, ends: Ends, prices: Weights, free_bps: Sequence[int], wanted_bps: int
) -> dict[Route, int]:
    """Cheap routes that fit in `free_bps` and together carry as much of `wanted_bps` as they can: one, if one can."""
    free, found = list(free_bps), dict[Route, int]()
    least_bps = wanted_bps
    while wanted_bps > 0 and len(found) < MAX_PIECES:
        route = topology.cheapest(ends, [p if f >= least_bps else BLOCKED for p, f in zip(prices, free, strict=True)])
        if route is None:
            if least_bps <= (smallest := max(1, wanted_bps // (4 * MAX_PIECES))):
                break
            least_bps = smallest
            continue
        found[route] = bps = min(wanted_bps, *(free[arc] for arc in route.arcs))
        for arc in route.arcs:
            free[arc] -= bps
        wanted_bps -= bps
        least_bps = min(least_bps, wanted_bps)
    return found


class Search:
    """Finds placements. It leaves the ledger as it found it."""

    def __init__(self, ledger: Ledger, candidates: Candidates, certifier: Certifier) -> None:
        self.ledger = ledger
        self.topology = ledger.topology
        self.candidates = candidates
        self.certifier = certifier

    def on(self, capacity_bps: Sequence[int]) -> "Search":
        """The same search in an empty network with these capacities."""
        return Search(Ledger(self.topology, self.ledger.down_by_table, capacity_bps), self.candidates, self.certifier)

    def availability(self, demand: Demand, placements: Sequence[Placement]) -> float:
        """The certificate of the demand with these placements."""
        placed = list(zip(demand.pairs, placements, strict=True))

        def loss_in(table: int) -> Vector:
            return self.certifier.loss_by_table(_need(pair, self.ledger.in_table(p, table)) for pair, p in placed)

        loss = loss_in(NORMAL).copy()
        for table in {table for placement in placements for table in placement.spare_by_table}:
            loss[table] = loss_in(table)[table]
        return availability_from(float(loss.sum()) + self.certifier.uncovered)

    def place(self, demand: Demand, prices: Weights) -> list[Placement] | None:
        """A cheap placement for each pair that together certify the demand, if the search finds any.

        Pairs that fail together may each use the demand's whole allowance of downtime; independent ones must share
        it. So each pair is first given all of it, then less and less.
        """
        allowance = 1 - demand.required_availability - self.certifier.uncovered + _SLACK
        for halvings in range((len(demand.pairs) - 1).bit_length() + 1):
            placements: list[Placement] = []
            for pair in demand.pairs:
                placement = self._cheapest(pair, prices, allowance / 2**halvings)
                if placement is None and halvings:
                    placement = self._cheapest(pair, prices, allowance)
                if placement is None:
                    break
                self.ledger.reserve([placement])
                placements.append(placement)
            self.ledger.release(placements)
            if len(placements) < len(demand.pairs):
                return None
            if self.availability(demand, placements) >= demand.required_availability:
                return placements
        return None

    def alternatives(self, demand: Demand, prices: Weights) -> list[list[Placement]]:
        """A few certified placements on short routes, for the scheduler to choose from."""
        found: list[list[Placement]] = []
        pair, allowance = demand.pairs[0], 1 - demand.required_availability + _SLACK
        routes = self.candidates.normal(Ends.of(pair)) if len(demand.pairs) == 1 else []
        for route in sorted(routes, key=lambda route: len(route.arcs)):
            if found and len(route.arcs) > 1 + min(len(each.arcs) for each in found[0][0].normal):
                break
            protected = self._protect(pair, {route: needed_bps(pair)}, prices, allowance)
            if protected and self.availability(demand, [protected[0]]) >= demand.required_availability:
                found.append([protected[0]])
        return found or list(filter(None, [self.place(demand, prices)]))

    def _cheapest(self, pair: Pair, prices: Weights, allowance: float) -> Placement | None:
        """One tunnel with spares if that can do, since one flow can use only one tunnel. Otherwise several."""
        ends, bps = Ends.of(pair), needed_bps(pair)
        routes = list(self.candidates.normal(ends))
        if not self.candidates.is_pinned(ends):
            routes += pieces(self.topology, ends, prices, self.ledger.free_bps.min(axis=1).tolist(), bps)
        price_by_route = {route: sum(prices[arc] for arc in route.arcs) for route in routes}
        best, best_cost = None, math.inf
        for route in sorted(price_by_route, key=price_by_route.__getitem__):
            cost = bps * price_by_route[route]
            if cost < best_cost and self.ledger.room_bps(route) >= bps:
                found = self._protect(pair, {route: bps}, prices, allowance)
                if found and cost + found[1] < best_cost:
                    best, best_cost = found[0], cost + found[1]
        return best or self._spread(pair, list(price_by_route), prices, allowance)

    def _spread(self, pair: Pair, routes: list[Route], prices: Weights, allowance: float) -> Placement | None:
        """Make the normal reservations survive one more outage at a time, likeliest first, until that is enough."""
        ends, bps, risks = Ends.of(pair), needed_bps(pair), self.topology.risks
        survived, fatal = [0], {}
        normal = cheapest_split(self.ledger, routes, prices, bps, survived)
        while normal and len(survived) <= _MAX_OUTAGES_SURVIVED:
            if found := self._protect(pair, normal, prices, allowance):
                return found[0]
            for failed, probability in likeliest_outages(risks, normal, bps):
                if failed in fatal:
                    continue
                if not self.candidates.is_pinned(ends):
                    open_prices = self.topology.without(prices, risks.links_down(failed))
                    extra = pieces(self.topology, ends, open_prices, self.ledger.free_bps.min(axis=1).tolist(), bps)
                    routes = list(dict.fromkeys([*routes, *extra]))
                if stronger := cheapest_split(self.ledger, routes, prices, bps, [*survived, failed]):
                    normal = stronger
                    survived.append(failed)
                    break
                fatal[failed] = probability
                if len(fatal) > _MAX_OUTAGES_SURVIVED or self._beyond_tables(fatal) > allowance:
                    return None
            else:
                return None
        return None

    def _beyond_tables(self, probability_by_outage: dict[int, float]) -> float:
        """Roughly the loss from outages that normal reservations can't survive, less what a table may still mend."""
        has_tables = len(self.ledger.down_by_table) > 1
        return max(probability_by_outage.values()) * (0.01 if has_tables else 1)

    def _protect(
        self, pair: Pair, normal: Reservations, prices: Weights, allowance: float
    ) -> tuple[Placement, float] | None:
        """Add spares to the tables with the most loss until it is within `allowance`. Gives their cost too."""
        loss = self.certifier.loss_by_table([_need(pair, normal)]).copy()
        if loss.sum() <= allowance:
            return Placement(normal), 0
        spares: dict[int, dict[Route, int]] = {}
        placement, cost = Placement(normal, spares), 0.0
        mendable = np.arange(len(loss)) != NORMAL
        self.ledger.reserve([Placement(normal)])
        while loss.sum() > allowance and loss[~mendable].sum() <= allowance:
            table = int(np.argmax(loss * mendable))
            choice = self._best_spare(pair, self.ledger.in_table(placement, table), table, loss[table], prices)
            if choice is None:
                mendable[table] = False
                continue
            added, loss[table], spare_cost = choice
            self.ledger.reserve([Placement({}, {table: added})])
            spares[table] = _merged(spares.get(table, {}), added)
            cost += spare_cost
        self.ledger.release([placement])
        return (placement, cost) if loss.sum() <= allowance else None

    def _best_spare(
        self, pair: Pair, live: Reservations, table: int, loss: float, prices: Weights
    ) -> tuple[Reservations, float, float] | None:
        """What to add to a table for the most gain at its cost, with the loss that remains and that cost."""
        ends, bps, ledger = Ends.of(pair), needed_bps(pair), self.ledger
        missing_bps = bps - sum(live.values())
        wanted_bps = missing_bps if missing_bps > 0 else bps
        free = ledger.free_bps[:, table]
        # Room that other tables already take from an arc comes almost free.
        unshared = np.clip(wanted_bps - (free - ledger.free_bps.min(axis=1)), 0, wanted_bps) / wanted_bps
        spare_prices = np.where(free > 0, np.array(prices) * np.maximum(unshared, SPARE_COST), BLOCKED).tolist()
        open_prices = self.topology.without(spare_prices, ledger.down_by_table[table])
        free_bps = free.tolist()
        options: list[Reservations] = [
            {route: wanted_bps}
            for route in self.candidates.diverse(ends)
            if ledger.alive(route)[table] and min(free_bps[arc] for arc in route.arcs) >= wanted_bps
        ]
        if missing_bps > 0 and (found := pieces(self.topology, ends, open_prices, free_bps, wanted_bps)):
            options.append(found)
        best, best_merit = None, 0.0
        for added in options:
            remaining = float(self.certifier.loss_by_table([_need(pair, _merged(live, added))])[table])
            cost = sum(part * spare_prices[arc] for route, part in added.items() for arc in route.arcs)
            if remaining < loss * (1 - _WORTHWHILE_GAIN) and (merit := (loss - remaining) / cost) > best_merit:
                best, best_merit = (added, remaining, cost), merit
        return best


def _need(pair: Pair, reservations: Reservations) -> Need:
    return need_of(pair.bandwidth_bps, ((route.risks, bps) for route, bps in reservations.items()))


def _merged(first: Reservations, second: Reservations) -> dict[Route, int]:
    return {route: first.get(route, 0) + second.get(route, 0) for route in (*first, *second)}
