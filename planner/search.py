"""The search for reservations that fit in a ledger and keep a demand's promise."""

import math
from collections.abc import Sequence

from wanloom.model.availability import Certifier, Vector, availability_from
from wanloom.model.demand import Demand, Pair
from wanloom.model.plan import NORMAL
from wanloom.planner.ledger import Ledger, Placement, needed_bps
from wanloom.planner.protection import Protection, need
from wanloom.planner.splitting import cheapest_split
from wanloom.planner.topology import Ends, Route, Weights
from wanloom.planner.tunnels import Candidates, likeliest_outages, pieces

_MAX_OUTAGES_SURVIVED = 24
_MENDED_BY_TABLES = 0.99  # At best, of an outage that the normal reservations don't survive.
_SLACK = 5e-15  # Below the last digit of a certificate.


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
            return self.certifier.loss_by_table(need(pair, self.ledger.in_table(p, table)) for pair, p in placed)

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
        protection = self._protection(pair, prices)
        for route in sorted(routes, key=lambda route: len(route.arcs)):
            if found and len(route.arcs) > 1 + min(len(each.arcs) for each in found[0][0].normal):
                break
            protected = protection.protect({route: needed_bps(pair)}, allowance)
            if protected and self.availability(demand, [protected[0]]) >= demand.required_availability:
                found.append([protected[0]])
        return found or list(filter(None, [self.place(demand, prices)]))

    def _protection(self, pair: Pair, prices: Weights) -> Protection:
        return Protection(self.ledger, self.candidates, self.certifier, pair, prices)

    def _cheapest(self, pair: Pair, prices: Weights, allowance: float) -> Placement | None:
        """One tunnel with spares if that can do, since one flow can use only one tunnel. Otherwise several."""
        ends, bps, protection = Ends.of(pair), needed_bps(pair), self._protection(pair, prices)
        routes = list(self.candidates.normal(ends))
        if not self.candidates.is_pinned(ends):
            routes += pieces(self.topology, ends, prices, protection.least_free_bps, bps)
        price_by_route = {route: sum(map(prices.__getitem__, route.arcs)) for route in routes}
        best, best_cost = None, math.inf
        for route in sorted(price_by_route, key=price_by_route.__getitem__):
            cost = bps * price_by_route[route]
            if cost < best_cost and protection.certain_loss <= allowance and self.ledger.room_bps(route) >= bps:
                found = protection.protect({route: bps}, allowance)
                if found and cost + found[1] < best_cost:
                    best, best_cost = found[0], cost + found[1]
        if best or protection.certain_loss > allowance:
            return best
        return self._spread(pair, list(price_by_route), prices, protection, allowance)

    def _spread(
        self, pair: Pair, routes: list[Route], prices: Weights, protection: Protection, allowance: float
    ) -> Placement | None:
        """Make the normal reservations survive one more outage at a time, likeliest first, until that is enough."""
        ends, bps, risks = Ends.of(pair), needed_bps(pair), self.topology.risks
        unmended = 1 - _MENDED_BY_TABLES if len(self.ledger.down_by_table) > 1 else 1
        survived, fatal = [0], set[int]()
        normal = cheapest_split(self.ledger, routes, prices, bps, survived)
        while normal and len(survived) <= _MAX_OUTAGES_SURVIVED and protection.certain_loss <= allowance:
            if found := protection.protect(normal, allowance):
                return found[0]
            for failed, probability in likeliest_outages(risks, normal, bps):
                if failed in fatal:
                    continue
                if not self.candidates.is_pinned(ends):
                    open_prices = self.topology.without(prices, risks.links_down(failed))
                    extra = pieces(self.topology, ends, open_prices, protection.least_free_bps, bps)
                    routes = list(dict.fromkeys([*routes, *extra]))
                if stronger := cheapest_split(self.ledger, routes, prices, bps, [*survived, failed]):
                    normal = stronger
                    survived.append(failed)
                    break
                fatal.add(failed)
                if len(fatal) > _MAX_OUTAGES_SURVIVED or probability * unmended > allowance:
                    return None
            else:
                return None
        return None
