"""The linear program behind scheduling and batch admission: a mixture of normal reservations for each demand.

Availability is not linear in the reservations, so it is no constraint here. Columns are whole choices that could be
certified, and new ones are generated from the program's link prices. Failover tables are left out too. So an answer is
only advice: whoever follows it places each demand in the residual capacity, with its certificate.
"""

import itertools
from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from librt.vecs import vec

from wanloom.model.certificates.availability import Vector
from wanloom.model.demand import Demand, Pair
from wanloom.planner.admission.one_demand import UNLIMITED_BPS
from wanloom.planner.compute.deadline import Deadline
from wanloom.planner.compute.solver import LinearProgram
from wanloom.planner.paths.ends import NOTHING_DOWN, Ends
from wanloom.planner.paths.graph import Route, Tree
from wanloom.planner.paths.topology import Reservations
from wanloom.planner.paths.tunnels import Candidates
from wanloom.planner.placement.pair_space import SearchOptions, needed_bps
from wanloom.planner.placement.search import Search
from wanloom.planner.placement.splitting import cheapest_of
from wanloom.planner.state.admitted_set import AdmittedSet
from wanloom.planner.state.entry import Normal, load_of, price_of
from wanloom.planner.state.loss_model import LossModel
from wanloom.planner.state.residual_capacity import ResidualCapacity
from wanloom.planner.state.room import Prices, flat_prices
from wanloom.planner.state.routing import Routing
from wanloom.vectors import floats, total, total_at

MAX_PERIODS = 16
_MAX_WHOLE_DEMANDS, _MAX_PLAIN_CHOICES, _MAX_NODES = 60, 8, 200
_WORTH_A_COLUMN = 1e-7


class RoutingProgram:
    """The LP that picks a mixture of normal reservations for each demand, within the room on every arc.

    Each demand starts from its entry in `starts`, with its cost, or by default from being rejected. A column moves a
    share of it from there. Minimise sum((cost[c] - start's cost) * share[c]), where a demand's shares add up to at
    most 1, and for each of `periods` and each arc: sum((load[c, arc] - start's load) * share[c]) <= room_bps.

    Most demands get one column or none, and so need no row. That keeps the basis about as small as the network.
    """

    def __init__(
        self,
        residual: ResidualCapacity,
        demands: Sequence[Demand],
        periods: list[int],
        room_bps: Vector,
        starts: Sequence[tuple[Normal, float]] | None = None,
    ) -> None:
        self.demands = demands
        self._starts = starts or [((), 0.0)] * len(demands)
        self.cost_by_normal = [{normal: cost} for normal, cost in self._starts]
        """For each demand, its start and its columns."""
        self._columns: list[dict[Normal, int]] = [{} for _ in demands]
        self._row_by_demand: dict[int, int] = {}
        self.prices: Vector = np.zeros(room_bps.shape)
        """The price of one bit a second, by period and arc, at the last optimum."""
        self.shares: list[float] = []
        self._program = LinearProgram()
        self._scale = np.maximum(residual.capacity_bps, 1)
        self._scale_by_arc: list[int] = self._scale.tolist()
        for room in (np.maximum(room_bps, 0) / self._scale).flat:
            self._program.add_row(upper=room)
        spans = (residual.span(demand.window) for demand in demands)
        self.rows_by_demand = [range(bisect_left(periods, first), bisect_left(periods, end)) for first, end in spans]

    def groups(self) -> Iterator[tuple[Vector, list[int]]]:
        """The demands that share their periods, with what each arc costs them."""
        members: dict[range, list[int]] = {}
        for index, rows in enumerate(self.rows_by_demand):
            members.setdefault(rows, []).append(index)
        return ((self.prices[rows].sum(0), indexes) for rows, indexes in members.items())

    def would_gain(self, index: int, normal: Normal, cost: float, prices: vec[float]) -> bool:
        """Whether a column is new, and at these prices by arc is cheaper than all that its demand has."""
        if normal in (known := self.cost_by_normal[index]):
            return False
        best = min([own + price_of(other, prices) for other, own in known.items()])
        return cost + price_of(normal, prices) < best - _WORTH_A_COLUMN

    def offer(self, index: int, normal: Normal, cost: float) -> None:
        if normal in self.cost_by_normal[index]:
            return
        (start, start_cost), rise, arcs = self._starts[index], load_of(normal), len(self._scale_by_arc)
        for arc, bps in load_of(start).items():
            rise[arc] = rise.get(arc, 0) - bps
        terms = [
            (row * arcs + arc, bps / self._scale_by_arc[arc])
            for row in self.rows_by_demand[index]
            for arc, bps in rise.items()
            if bps
        ]
        if own := self._columns[index]:
            if index not in self._row_by_demand:
                self._row_by_demand[index] = self._program.add_row(((column, 1) for column in own.values()), upper=1)
            terms.append((self._row_by_demand[index], 1))
        own[normal] = self._program.add_column(cost - start_cost, terms, most=1)
        self.cost_by_normal[index][normal] = cost

    def solve(self, deadline: Deadline) -> bool:
        """Solve the LP, and update shares and prices. False if there is no new optimum; the last one then stands."""
        solution = self._program.solve(time_limit_s=deadline.left_s)
        if solution.values is None or solution.duals is None:
            deadline.stops_work()
            return False
        self.shares = solution.values
        duals = np.reshape(solution.duals[: self.prices.size], self.prices.shape)
        self.prices = np.maximum(-duals, 0) / self._scale
        return True

    def solve_whole(self, empty: Search, cost: Callable[[int, Normal], float], deadline: Deadline) -> bool:
        """Solve again with all plain routes on offer and no mixtures allowed. Says whether that gave an answer.

        It runs only if there are few demands and some are mixed, as rounding then loses much.
        """
        if len(self.demands) > _MAX_WHOLE_DEMANDS or all(min(share, 1 - share) < 1e-6 for share in self.shares):
            return False
        for index, demand in enumerate(self.demands):
            choices = [plain_ways(empty.candidates, demand, pair) for pair in demand.pairs]
            for ways in itertools.islice(itertools.product(*choices), _MAX_PLAIN_CHOICES):
                if normal := _if_plausible(empty.loss_model, demand, ways):
                    self.offer(index, normal, cost(index, normal))
        columns = range(self._program.column_count)
        values = self._program.solve(whole=columns, time_limit_s=deadline.left_s, max_nodes=_MAX_NODES).values
        deadline.stops_work()
        self.shares = values or self.shares
        return values is not None

    def likeliest(self, index: int) -> tuple[Normal | None, float]:
        """Where the largest share of a demand is, if it is anywhere, and the sum of the shares that moved."""
        shares = {normal: self.shares[c] for normal, c in self._columns[index].items() if c < len(self.shares)}
        moved, start = sum(shares.values()), self._starts[index][0]
        shares = {start: 1 - moved, **shares} if start else shares
        return max(shares, key=shares.__getitem__, default=None), moved


def plain_ways(candidates: Candidates, demand: Demand, pair: Pair) -> list[Reservations]:
    """The candidate ways that a pair may have while nothing is down."""
    ways = candidates.ways(ends := candidates.topology.ends(pair, demand), needed_bps(pair))
    return [way for way in ways if all(candidates.may_be_normal(route, ends) for route, _ in way)]


def _if_plausible(loss_model: LossModel, demand: Demand, ways: Sequence[Reservations]) -> Normal | None:
    """One way for each pair, unless it loses too much even with perfect spares in the tables that cut it."""

    def is_plausible(pair: Pair, way: Reservations) -> bool:
        loss, cut = loss_model.loss(way, needed_bps(pair)), loss_model.cuts.irregular(Routing(way, {}))
        return total(loss) - total_at(loss, tuple(cut)) <= loss_model.allowance(demand)

    return tuple(ways) if all(ways) and not demand.symmetric and all(map(is_plausible, demand.pairs, ways)) else None


def in_empty_network(search: Search) -> Search:
    return Search(AdmittedSet(search.loss_model, np.full(len(search.topology.hops), UNLIMITED_BPS)), search.candidates)


class Proposals:
    """The cheapest normal reservations under one set of arc prices. `empty` is a search with no limit on capacity."""

    def __init__(self, empty: Search, price_by_arc: Vector) -> None:
        self._empty = empty
        self._weights = floats(price_by_arc)
        self._prices: Prices | None = None
        self._tree_by_site: dict[int, Tree] = {}

    def unbounded_way(self, pair: Pair) -> Reservations:
        """The cheapest route for each leg of the pair, ignoring its bounds, path rules and pinned tunnels."""
        legs = self._empty.topology.ends(pair)._replace(is_whole=False).legs(NOTHING_DOWN, needed_bps(pair))
        return tuple((self._unbounded_route(leg) or (), bps) for leg, bps in legs)

    def _unbounded_route(self, leg: Ends) -> Route | None:
        topology = self._empty.topology
        src, dst = topology.number_by_site[leg.src], topology.number_by_site[leg.dst]
        if src not in self._tree_by_site:
            self._tree_by_site[src] = topology.graph.tree(src, self._weights)
        return topology.graph.walk(self._tree_by_site[src], dst)

    def cheapest_ways(self, demand: Demand) -> Normal | None:
        """The cheapest tunnel of each leg of each pair. No reservations that serve the demand cost less."""
        ways = tuple([self._cheapest_way(demand, pair) for pair in demand.pairs])
        return ways if all(ways) else None

    def if_plausible(self, demand: Demand, ways: Normal | None) -> Normal | None:
        return ways and _if_plausible(self._empty.loss_model, demand, ways)

    def _cheapest_way(self, demand: Demand, pair: Pair) -> Reservations:
        topology, candidates, way = self._empty.topology, self._empty.candidates, []
        for leg, bps in topology.ends(pair, demand).legs(NOTHING_DOWN, needed_bps(pair)):
            among = None if candidates.is_open(leg) else candidates.normal(leg)
            is_plain = among is None and not leg.is_bounded
            if not (
                route := self._unbounded_route(leg) if is_plain else cheapest_of(topology, leg, self._weights, among)
            ):
                return ()
            way.append((route, bps))
        return tuple(way)

    def certified(self, demand: Demand) -> Normal | None:
        """Normal reservations from the full search: slower, but it finds reliable routes and standing copies too."""
        self._prices = self._prices or flat_prices(self._weights, self._empty.loss_model.cuts.count)
        entry = self._empty.place(demand, SearchOptions(prices=self._prices))
        return entry.normal if entry else None
