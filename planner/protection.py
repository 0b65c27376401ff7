"""Spare reservations in failover tables, which raise a pair's availability without standing bandwidth."""

from typing import NamedTuple

from wanloom.model.availability import Certifier, Need, need_of
from wanloom.model.demand import Pair
from wanloom.model.plan import NORMAL
from wanloom.planner.ledger import SPARE_COST, Ledger, Placement, Reservations, needed_bps
from wanloom.planner.topology import BLOCKED, Ends, Route, Weights
from wanloom.planner.tunnels import Candidates, pieces

_WORTHWHILE_GAIN = 0.05  # A spare must remove this share of its table's loss.


class _Spare(NamedTuple):
    reservations: Reservations
    remaining_loss: float
    cost: float


def need(pair: Pair, reservations: Reservations) -> Need:
    return need_of(pair.bandwidth_bps, ((route.risks, bps) for route, bps in reservations.items()))


class Protection:
    """Protects placements of one pair. It is valid while the ledger doesn't change.

    `certain_loss` grows by each table that turns out to have no room for the pair on any route.
    """

    def __init__(
        self, ledger: Ledger, candidates: Candidates, certifier: Certifier, pair: Pair, prices: Weights
    ) -> None:
        self.certain_loss = 0.0
        self.least_free_bps: list[int] = ledger.free_bps.min(axis=1).tolist()
        self._ledger = ledger
        self._certifier = certifier
        self._pair = pair
        self._prices = prices
        self._ends = Ends.of(pair)
        self._routes = candidates.diverse(self._ends)
        self._spare_by_situation: dict[object, _Spare | None] = {}

    def protect(self, normal: Reservations, allowance: float) -> tuple[Placement, float] | None:
        """Add spares to the tables with the most loss until it is within `allowance`. Gives their cost too."""
        loss_by_table = dict(enumerate(self._certifier.loss_by_table([need(self._pair, normal)]).tolist()))
        spares: dict[int, Reservations] = {}
        placement, cost, beyond_help = Placement(normal, spares), 0.0, loss_by_table.pop(NORMAL)
        while beyond_help + sum(loss_by_table.values()) > allowance:
            if beyond_help > allowance:
                return None
            table = max(loss_by_table, key=loss_by_table.__getitem__)
            live = self._ledger.in_table(placement, table)
            if (situation := (table, *live.items())) not in self._spare_by_situation:
                self._spare_by_situation[situation] = self._best_spare(table, live, loss_by_table[table])
            if spare := self._spare_by_situation[situation]:
                spares[table] = _merged(spares.get(table, {}), spare.reservations)
                loss_by_table[table] = spare.remaining_loss
                cost += spare.cost
            else:
                beyond_help += loss_by_table.pop(table)
        return placement, cost

    def _best_spare(self, table: int, live: Reservations, loss: float) -> _Spare | None:
        """What to add to a table for the most gain at its cost: what the pair lacks, or else a whole further route."""
        ledger, bps = self._ledger, needed_bps(self._pair)
        missing_bps = bps - sum(live.values())
        wanted_bps = missing_bps if missing_bps > 0 else bps
        free_bps: list[int] = ledger.free_bps[:, table].tolist()
        for route, part in live.items():
            for arc in route.arcs:
                free_bps[arc] -= part
        # Room that other tables already take from an arc comes almost free.
        prices = [
            price * min(1, max(SPARE_COST, 1 - (free - least) / wanted_bps)) if free > 0 else BLOCKED
            for price, free, least in zip(self._prices, free_bps, self.least_free_bps, strict=True)
        ]
        options: list[Reservations] = [
            {route: wanted_bps}
            for route in self._routes
            if ledger.alive(route)[table] and min(map(free_bps.__getitem__, route.arcs)) >= wanted_bps
        ]
        if missing_bps > 0:
            open_prices = ledger.topology.without(prices, ledger.down_by_table[table])
            found = pieces(ledger.topology, self._ends, open_prices, free_bps, wanted_bps)
            if sum(found.values()) == wanted_bps and found not in options:
                options.append(found)
        if not options and not live:
            self.certain_loss += loss
        spares = (
            _Spare(
                added,
                float(self._certifier.loss_by_table([need(self._pair, _merged(live, added))])[table]),
                sum(part * prices[arc] for route, part in added.items() for arc in route.arcs),
            )
            for added in options
        )
        worthwhile = (spare for spare in spares if spare.remaining_loss < loss * (1 - _WORTHWHILE_GAIN))
        return max(worthwhile, key=lambda spare: (loss - spare.remaining_loss) / spare.cost, default=None)


def _merged(first: Reservations, second: Reservations) -> dict[Route, int]:
    return {route: first.get(route, 0) + second.get(route, 0) for route in (*first, *second)}
