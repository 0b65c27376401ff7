"""The rules that the admitted demands need at the least, kept up to date as demands come, move and go.

Those are the rules of their own reservations, with the shortest backups round links. A finished plan adds recovery,
and backups that are balanced and avoid switches, only as far as each `rule_limit` leaves room.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence

from wanloom.model.completion.classification import complete_demands
from wanloom.model.demand import Demand
from wanloom.model.plan import pair_keys
from wanloom.planner.paths.backups import find_detours, pair_routes
from wanloom.planner.state.failover_tables import Down, single_failures
from wanloom.planner.state.loss_model import LossModel
from wanloom.planner.state.routing import Routing, routes_of
from wanloom.planner.state.rule_counts import Counted, RoutedPair, RuleCounts

Placed = tuple[Demand, Sequence[Routing]]


class RuleBudget:
    """The least number of rules that the admitted demands need on each switch, against its `rule_limit`.

    Counting waits until it is asked for, as most changes are taken back before that.
    """

    def __init__(self, loss_model: LossModel, counted: Counted, placed: Iterable[Placed] = ()) -> None:
        self._loss_model = loss_model
        tables = (
            loss_model.down_by_table
            if loss_model.down_by_table[1:]
            else [Down(), *single_failures(loss_model.topology)]
        )
        self._counts = RuleCounts(loss_model.topology, tables, counted)
        self._pending: dict[str, Placed | None] = {each[0].id: each for each in placed}
        self._counted: dict[str, Placed] = {}
        self._completed: dict[str, Demand] = {}
        self._tolerated: dict[str, int] = {}

    def note(self, name: str, placed: Placed | None) -> None:
        self._pending[name] = placed

    def assign_matches(self, demands: Mapping[str, Demand], sources: Collection[str]) -> None:
        """Work out the matches of the pairs from these sites, where demands are placed before they have any.

        `demands` are all that there are, oldest first.
        """
        self._completed = {name: demand for name, demand in self._completed.items() if name in demands}
        concerned = [each for each in demands.values() if any(pair.src in sources for pair in each.pairs)]
        for demand in complete_demands(self._loss_model.topology.network, concerned):
            old = self._completed.get(demand.id)
            if old and [pair.src for pair in old.pairs] == [pair.src for pair in demand.pairs]:
                pairs = (new if new.src in sources else was for new, was in zip(demand.pairs, old.pairs, strict=True))
                demand = demand.model_copy(update={"pairs": tuple(pairs)})
            self._completed[demand.id] = demand
            if demand.id in self._counted and (not old or _shape(old) != _shape(demand)):
                self._pending.setdefault(demand.id, self._counted.pop(demand.id))

    @property
    def counts(self) -> RuleCounts:
        for name, placed in self._pending.items():
            counted = self._counted.pop(name, None)
            if not (placed and counted and placed[0] is counted[0] and placed[1] is counted[1]):
                self._counts.discard(name)
                if placed:
                    self._counts.add(placed[0], self._routed(*placed))
            if placed:
                self._counted[name] = placed
        self._pending.clear()
        return self._counts

    def tolerate_what_is_there(self) -> None:
        """Accept the present counts of the switches that are above their limit.

        Earlier promises may need more than a limit by this count, and still fit. Nothing may add to them there.
        """
        self._tolerated = self.counts.above_limits()

    def lower_tolerance(self) -> None:
        """Lower the tolerated counts to the present ones: room given back above a limit is not for others."""
        if self._tolerated:
            self._tolerated = {s: min(n, self._tolerated.get(s, 0)) for s, n in self.counts.above_limits().items()}

    def full_sites(self) -> dict[str, int]:
        """The switches that need more rules than they may have, with how many."""
        above = self.counts.above_limits()
        return {site: count for site, count in above.items() if count > self._tolerated.get(site, 0)}

    def _routed(self, demand: Demand, routings: Sequence[Routing]) -> list[RoutedPair]:
        topology = self._loss_model.topology
        known = self._completed.get(demand.id, demand)
        if not all(pair.match and pair.dst_attachment for pair in known.pairs):
            (known,) = complete_demands(topology.network, [demand.asked()])
        own = pair_routes(topology, demand, list(map(routes_of, routings)))
        return list(map(RoutedPair, pair_keys(demand), known.pairs, routings, find_detours(topology, (own, None))))


def _shape(demand: Demand) -> list[object]:
    """The parts of a demand's matches that decide the number of its rules."""
    return [[(family, form.proto) for family, form in pair.exact_forms] for pair in demand.pairs]
