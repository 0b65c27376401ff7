"""The choice, for one pair, of what it reserves in each table.

Every table takes one of the pair's options: nothing, one tunnel, or several. The normal option is the default, and any
other is a change. So a table may give a pair a spare tunnel, or take its tunnel away for another pair's use. The
losses of all tables must add up to no more than the allowance. That is a multiple-choice knapsack, which is solved by
putting a price on loss and searching for the lowest price that is enough.
"""

import math
from typing import Final

from librt.vecs import vec
from mypy_extensions import i64

from wanloom.model.plan import NORMAL
from wanloom.planner.paths.topology import Reservations
from wanloom.planner.state.loss_model import LossModel
from wanloom.planner.state.routing import Routing, replace_in
from wanloom.vectors import Heap, filled, filled_ints, total

# What a change costs, in units of the pair's cheapest route: in one table, and if it were made in all of them.
_CHANGE_COST: Final = 0.02
_CHANGES_COST: Final = 1.0
_MOST_TABLES_CHARGED: Final = 60
_STANDBY_CHANGES_COST: Final = 0.55
_MOST_TABLES_SHARING: Final = 200  # With more, standby changes would make up most of a plan, and of the rules.
_PRICE_OF_ANY_LOSS: Final = 1e12
_ALL_BUT: Final = 1.001
_MAX_PRICES_TRIED: Final = 6


class _Option:
    """Reservations with their cost and loss in each table. The cost is infinite where they may not be chosen.

    `change_cost` comes on top where they are a change, which takes rules.
    """

    def __init__(self, reservations: Reservations, costs: vec[float], losses: vec[float], change_cost: float) -> None:
        self.change_cost = change_cost
        self.reservations = reservations
        self.costs = costs
        self.losses = losses
        self.cut_in: set[int] | None = None


class _Choice:
    def __init__(self, by_table: vec[i64], cost: float, loss: float) -> None:
        self.by_table = by_table
        self.cost = cost
        self.loss = loss


class Placement:
    """A pair's routing, with its loss in each table."""

    def __init__(self, routing: Routing, loss: vec[float]) -> None:
        self.routing = routing
        self.loss = loss


class TableChoices:
    """One pair's options for its reservations, with their cost and loss in each table, and the choice among them.

    Without `with_changes`, every table keeps the normal option. A change to standby tunnels is cheap. They are needed
    in the many tables that mask the pair's own, and there they can have the room of demands with low targets.
    """

    def __init__(self, loss_model: LossModel, bandwidth_bps: int, *, with_changes: bool) -> None:
        self._cuts = loss_model.cuts
        self._count: i64 = loss_model.cuts.count
        self._bandwidth_bps = bandwidth_bps
        self._with_changes = with_changes
        self._options: list[_Option] = []
        self._number_by_option: dict[Reservations, int] = {}
        self._normals: list[int] = []
        self.least_loss = filled(1.0, self._count)
        """The least loss in each table, over the options that fit there."""

    @property
    def has_normal(self) -> bool:
        return bool(self._normals)

    def has(self, option: Reservations) -> bool:
        return option in self._number_by_option

    def add(self, option: Reservations, costs: vec[float], losses: vec[float]) -> None:
        self._number_by_option[option] = len(self._options)
        self._options.append(_Option(option, costs, losses, self._change_cost(option)))
        least = self.least_loss
        for table in range(len(costs)):
            if losses[table] < least[table] and costs[table] < math.inf:
                least[table] = losses[table]

    def _change_cost(self, option: Reservations) -> float:
        count = float(self._count)
        if sum([bps for _, bps in option]) >= 2 * self._bandwidth_bps:
            return _STANDBY_CHANGES_COST / min(count, _MOST_TABLES_SHARING)
        return _CHANGE_COST * min(1.0, _MOST_TABLES_CHARGED / count) + _CHANGES_COST / count

    def allow_normally(self, option: Reservations) -> None:
        number = self._number_by_option[option]
        if number not in self._normals and self._options[number].costs[NORMAL] < math.inf:
            self._normals.append(number)

    def choose(self, allowance: float, *, safest: bool = False) -> Placement | None:
        """A cheap placement within the allowance. With `safest`, one with all but the least loss."""
        if not self._normals or total(self.least_loss) * (1 - 1e-9) > allowance:
            return None
        choice = self._at(0.0, self._normals)
        if safest or choice.loss > allowance:
            safe = self._at(_PRICE_OF_ANY_LOSS / max(allowance, 1e-15), self._normals)
            allowance = min(allowance, safe.loss * _ALL_BUT) if safest else allowance
            if safe.loss > allowance:
                return None
            if choice.loss > allowance:
                choice = self._between(choice, safe, allowance)
                self._trim(choice, allowance)
        return self._placement(choice.by_table)

    def _placement(self, by_table: vec[i64]) -> Placement:
        normal = self._options[by_table[NORMAL]]
        routing, loss = Routing(normal.reservations, {}), normal.losses[:]
        for table in range(len(by_table)):
            if by_table[table] != by_table[NORMAL]:
                option = self._options[by_table[table]]
                if self._cuts_any(option, table) or self._cuts_any(normal, table):
                    self._cuts.change(routing, table, option.reservations)
                else:
                    replace_in(routing, table, option.reservations, normal.reservations)
                loss[table] = option.losses[table]
        return Placement(routing, loss)

    def _cuts_any(self, option: _Option, table: int) -> bool:
        if option.cut_in is None:
            option.cut_in = {each for route, _ in option.reservations for each in self._cuts.of(route)}
        return table in option.cut_in

    def _at(self, loss_price: float, normals: list[int]) -> _Choice:
        """The choice with the least cost + loss_price * loss. Its loss is infinite if nothing fits."""
        changed, by_table = self._best_changes(loss_price)
        normal = normals[0] if len(normals) == 1 else self._best_normal(loss_price, normals, changed)
        costs, losses, cost, loss = self._options[normal].costs, self._options[normal].losses, 0.0, 0.0
        for table in range(len(changed)):
            if changed[table] < costs[table] + loss_price * losses[table]:
                option = self._options[by_table[table]]
                cost += option.costs[table] + option.change_cost
                loss += option.losses[table]
            else:
                by_table[table] = normal
                cost += costs[table]
                loss += losses[table]
        return _Choice(by_table, cost, loss if cost < math.inf else cost)

    def _best_changes(self, loss_price: float) -> tuple[vec[float], vec[i64]]:
        """For each table, the least value that a change can have, and the number of its option."""
        values, numbers = filled(math.inf, self._count), filled_ints(0, self._count)
        for number in range(len(self._options) if self._with_changes else 0):
            costs, losses = self._options[number].costs, self._options[number].losses
            change_cost = self._options[number].change_cost
            for table in range(NORMAL + 1, len(values)):
                if (value := costs[table] + loss_price * losses[table] + change_cost) < values[table]:
                    values[table], numbers[table] = value, number
        return values, numbers

    def _best_normal(self, loss_price: float, normals: list[int], changed: vec[float]) -> int:
        best, least = normals[0], math.inf
        for number in normals:
            costs, losses, value = self._options[number].costs, self._options[number].losses, 0.0
            for table in range(len(changed)):
                value += min(costs[table] + loss_price * losses[table], changed[table])
            if value < least:
                best, least = number, value
        return best

    def _between(self, cheap: _Choice, safe: _Choice, allowance: float) -> _Choice:
        """Walks the convex hull of cost against loss, to its cheapest corner within the allowance."""
        for _ in range(_MAX_PRICES_TRIED):
            middle = self._at((safe.cost - cheap.cost) / (cheap.loss - safe.loss), self._normals)
            if not safe.loss < middle.loss < cheap.loss:
                break
            if middle.loss > allowance:
                cheap = middle
            else:
                safe = middle
        return safe

    def _trim(self, choice: _Choice, allowance: float) -> None:
        """Spends what is left of the allowance on going back to the cheapest option, table by table."""
        by_table, normal = choice.by_table, choice.by_table[NORMAL]
        cheapest, rises, order = self._at(0.0, [normal]).by_table, filled(0.0, self._count), Heap(self._count)
        for table in range(len(by_table)):
            if cheapest[table] != by_table[table]:
                now, then = self._options[by_table[table]], self._options[cheapest[table]]
                rises[table] = then.losses[table] - now.losses[table]
                saving = now.costs[table] - then.costs[table] + (now.change_cost if cheapest[table] == normal else 0.0)
                order.push(rises[table] / max(saving, 1e-9), table)
        while order.count:
            table = order.pop()
            if choice.loss + rises[table] <= allowance:
                choice.loss += rises[table]
                by_table[table] = cheapest[table]
