"""The most throughput over given routes, nearly, for programs that are too large for the simplex method.

It is the method of multipliers: each cell has a price, which rises while it is overloaded, and each flow in turn moves
towards its cheapest routes. Any prices give a bound on the optimum, so it knows how near it is.
"""

from typing import Final

from librt.vecs import vec
from mypy_extensions import i64

from wanloom.vectors import filled, total

_STIFFNESS: Final = 0.5  # The rise in a cell's price that an overload of all its room causes.
_SWEEPS_PER_PRICE: Final = 2


class Throughput:
    """Rates for routes, whose flows ask for `asked`, in cells that have `room`.

    The routes of a flow are from `first_uses[flow]` until the next flow's. The `cells` of a route are from
    `first_cells[use]` until the next route's. One unit on it is worth `gains[use]`.
    """

    def __init__(
        self,
        asked: vec[float],
        room: vec[float],
        first_uses: vec[i64],
        first_cells: vec[i64],
        cells: vec[i64],
        gains: vec[float],
    ) -> None:
        self._asked = asked
        self._room = room
        self._first_uses = first_uses
        self._first_cells = first_cells
        self._cells = cells
        self._gains = gains
        self.rates = filled(0.0, len(gains))
        """By use. They may overload cells a little."""
        self._slopes = vec[float]([_STIFFNESS / max(each, 1.0) for each in room])
        self._prices = filled(0.0, len(room))
        self._load = filled(0.0, len(room))
        self._tolls = vec[float]([-_STIFFNESS for _ in room])
        """Each cell's price, plus its slope times its overload. Below 0 it counts as 0."""
        self._curvatures = vec[float]([self._sum(self._slopes, use) for use in range(len(gains))])

    def improve(self) -> None:
        for _ in range(_SWEEPS_PER_PRICE):
            for flow in range(len(self._asked)):
                self._move(flow)
        for cell in range(len(self._room)):
            self._prices[cell] = max(self._tolls[cell], 0.0)
            self._tolls[cell] = self._prices[cell] + self._slopes[cell] * (self._load[cell] - self._room[cell])

    def bound(self) -> float:
        """No rates that fit carry more than this in all."""
        found = total(vec[float]([self._prices[cell] * self._room[cell] for cell in range(len(self._room))]))
        for flow in range(len(self._asked)):
            best = 0.0
            for use in range(self._first_uses[flow], self._first_uses[flow + 1]):
                best = max(best, 1 - self._sum(self._prices, use))
            found += best * self._asked[flow]
        return found

    def _sum(self, by_cell: vec[float], use: i64) -> float:
        """The sum of what is above 0 in a route's cells."""
        cells, found = self._cells, 0.0
        for index in range(self._first_cells[use], self._first_cells[use + 1]):
            value = by_cell[cells[index]]
            found += value if value > 0 else 0.0
        return found

    def _move(self, flow: i64) -> None:
        """Shift some of a flow from its worst route to its best. Not being sent at all counts as a route, -1."""
        rates, unsent = self.rates, self._asked[flow]
        best: i64 = -1
        worst: i64 = -1
        most, least = 0.0, 1.0
        for use in range(self._first_uses[flow], self._first_uses[flow + 1]):
            worth = self._gains[use] - self._sum(self._tolls, use)
            unsent -= rates[use]
            if worth > most:
                best, most = use, worth
            if rates[use] > 0 and worth < least:
                worst, least = use, worth
        if unsent > 1e-9 * self._asked[flow] and least > 0:
            worst, least = -1, 0.0
        if most > least:
            curvature = (self._curvatures[best] if best >= 0 else 0.0) + (
                self._curvatures[worst] if worst >= 0 else 0.0
            )
            amount = min((most - least) / curvature, rates[worst] if worst >= 0 else unsent)
            self._add(best, amount)
            self._add(worst, -amount)

    def _add(self, use: i64, amount: float) -> None:
        if use >= 0:
            self.rates[use] += amount
            cells, load, tolls, slopes = self._cells, self._load, self._tolls, self._slopes
            for index in range(self._first_cells[use], self._first_cells[use + 1]):
                load[cell := cells[index]] += amount
                tolls[cell] += slopes[cell] * amount
