"""Admission of all demands at once, for the most bandwidth or price, with an upper bound on what any plan could admit.

Linear programs rank the demands and suggest their routes. Several such orders are then admitted like any file, and the
best is kept. File order is among them, so the result is never below that of online admission.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from wanloom.errors import InputError, Problem, quote
from wanloom.executor import Executor
from wanloom.model.certificates.availability import Vector
from wanloom.model.demand import Demand
from wanloom.model.plan import NORMAL, Gap
from wanloom.planner.admission.one_demand import Reasons, admit_in_order
from wanloom.planner.admission.rejection import is_out_of_reach
from wanloom.planner.admission.routing_lp import MAX_PERIODS, Proposals, RoutingProgram, in_empty_network
from wanloom.planner.compute.deadline import Deadline
from wanloom.planner.options import Objective
from wanloom.planner.paths.topology import Topology
from wanloom.planner.paths.tunnels import Candidates
from wanloom.planner.placement.search import Search
from wanloom.planner.state.admitted_set import AdmittedSet
from wanloom.planner.state.entry import Normal, price_of
from wanloom.planner.state.failover_tables import Down
from wanloom.planner.state.loss_model import LossModel
from wanloom.planner.state.routing import Routing
from wanloom.planner.state.rule_counts import Counted
from wanloom.progress import Progress, track
from wanloom.vectors import floats

_ROUNDS = 12
_HOP_PRICE = 1e-3  # Of the average value of a bit a second: enough to prefer short routes where links are free.
_STEPS_PER_ADMISSION = 30  # Searches of the network.
_DISCOUNT_A_NINE = 0.2
_AMONG_TAKEN: tuple[Callable[[Demand], tuple[float, ...]], ...] = (
    lambda demand: (-demand.required_availability,),  # High targets have the least choice of tables.
    lambda demand: (-demand.required_availability, -demand.bandwidth_bps),
    lambda demand: (demand.required_availability, -demand.bandwidth_bps),
)

Queue = list[tuple[Demand, Normal | None]]
Held = list[tuple[Demand, Sequence[Routing]]]


def value_of(demand: Demand, objective: Objective) -> float:
    return demand.bandwidth_bps if objective == "bandwidth" else demand.price or 0


@dataclass(frozen=True)
class _InitialState:
    """The state that every attempt at admission starts from."""

    topology: Topology
    down_by_table: Sequence[Down]
    candidates: Candidates
    times: list[float]
    held: Held
    counted: Counted | None
    deadline: Deadline


class _AttemptResult(NamedTuple):
    held: Held
    reasons: Reasons
    was_cut_short: bool


def admit_batch(
    search: Search, demands: Sequence[Demand], objective: Objective, executor: Executor, deadline: Deadline
) -> Reasons:
    """Admit the best set of these demands that is found. Gives a reason for each of the others.

    Demands that are in the admitted set already stay admitted.
    """
    if objective == "price" and (unpriced := next((each for each in demands if each.price is None), None)):
        raise InputError(Problem("missing", f"demand {quote(unpriced.id)} has no price, which this objective needs"))
    admitted, value = search.admitted, partial(value_of, objective=objective)
    start = _InitialState(
        search.topology,
        admitted.loss_model.down_by_table,
        search.candidates,
        admitted.residual.times,
        _held(admitted),
        admitted.rules.counts.counted if admitted.rules else None,
        deadline,
    )

    def attempts(queues: list[Queue]) -> list[_AttemptResult]:
        steps = len(queues) * len(demands) * len(search.topology.hops) * _STEPS_PER_ADMISSION
        return executor.map(_attempt, start, queues, "Admitting", steps)

    # Under a time limit, a plan is in hand before the solver starts.
    in_file_order: list[Queue] = [[(demand, None) for demand in demands]]
    outcomes = attempts(in_file_order) if deadline.at < np.inf else []
    if not deadline.stops_work():
        ranked = _ranked(search, demands, value, deadline.part(0.3), executor.progress)
        outcomes += attempts(ranked if outcomes else [*in_file_order, *ranked])
    outcomes = outcomes or attempts(in_file_order)
    if any(outcome.was_cut_short for outcome in outcomes):
        deadline.note_hit()
    best = max(outcomes, key=lambda outcome: sum(value(demand) for demand, _ in outcome.held))
    _hold(admitted, best.held)
    return best.reasons


def _held(admitted: AdmittedSet) -> Held:
    entries = (admitted.entry_by_id[name] for name in sorted(admitted.entry_by_id))
    return [(entry.demand, entry.routings) for entry in entries]


def _hold(admitted: AdmittedSet, held: Held) -> None:
    for demand, routings in held:
        admitted.put(admitted.entry(demand, routings))
    admitted.commit()


def _attempt(start: _InitialState, queue: Queue) -> _AttemptResult:
    admitted = AdmittedSet(LossModel(start.topology, start.down_by_table), start.topology.capacity_bps)
    admitted.residual.open_at(start.times)
    _hold(admitted, start.held)
    admitted.pinned.update(admitted.entry_by_id)
    if start.counted:
        admitted.count_rules(start.counted)
    reasons = admit_in_order(Search(admitted, start.candidates), queue, 1, start.deadline)
    return _AttemptResult(_held(admitted), reasons, start.deadline.was_hit)


def _ranked(
    search: Search, demands: Sequence[Demand], value: Callable[[Demand], float], deadline: Deadline, progress: Progress
) -> list[Queue]:
    """Orders of all demands: by the program's answer with its routes, by its prices alone, and by a whole answer."""
    residual = search.admitted.residual
    periods = residual.busiest_periods((demand.window for demand in demands), MAX_PERIODS)
    room_bps = residual.free_in(NORMAL)[periods].astype(float)
    market = _PricedProgram(search, demands, value, periods, room_bps)
    for _ in track(range(_ROUNDS), "Ranking the demands", progress):
        if not market.trade(
            lambda offers, d: offers.if_plausible(d, offers.cheapest_ways(d)) or offers.certified(d), deadline
        ):
            break
    program, return_by_index = market.program, market.returns()

    def by_answer(key: Callable[[Demand], tuple[float, ...]]) -> Queue:
        """The demands in the order of the program's answer, and those that it admits by this key."""
        answers = [program.likeliest(index) for index in range(len(demands))]
        taken = [i for i, (_, share) in enumerate(answers) if share > 0.5]
        taken.sort(key=lambda i: (-round(answers[i][1], 6), key(demands[i])))
        others = sorted(set(range(len(demands))).difference(taken), key=lambda i: (-return_by_index[i], i))
        return [*((demands[i], answers[i][0]) for i in taken), *((demands[i], None) for i in others)]

    def by_return(discount: float) -> Queue:
        """Each nine of a target takes room in tables that the program doesn't see, and may lower its return."""
        nines = [-math.log10(max(1 - demand.required_availability, 1e-9)) for demand in demands]
        order = sorted(range(len(demands)), key=lambda i: -return_by_index[i] / (1 + discount * nines[i]))
        return [(demands[i], None) for i in order]

    queues = [*map(by_answer, _AMONG_TAKEN), by_return(0), by_return(_DISCOUNT_A_NINE)]
    if program.solve_whole(market.empty, market.cost, deadline):
        queues.append(by_answer(_AMONG_TAKEN[0]))
    return queues


def gap_to_bound(search: Search, demands: Sequence[Demand], objective: Objective, deadline: Deadline) -> Gap:
    """The gap between the admitted set and a bound that holds for any plan.

    For any link prices, none admits more than the price of all capacity, plus what each demand is worth beyond the
    price of its cheapest route. The prices come from a flow program that ignores failures.
    """
    residual, value = search.admitted.residual, partial(value_of, objective=objective)
    entry_by_id = search.admitted.entry_by_id
    achieved = sum(value(entry.demand) for entry in entry_by_id.values())
    demands = [entry_by_id[each.id].demand if each.id in entry_by_id else each for each in demands]
    demands = [each for each in demands if each.id in entry_by_id or not is_out_of_reach(search, each)]
    # Where a target is so low that a demand needn't be served while nothing is down, only average loads are bounded.
    all_up = float(np.prod(1 - search.topology.risk_probability))
    least_target = min((demand.required_availability for demand in demands), default=1)
    presence = 1 if least_target > 1 - all_up else least_target
    periods = residual.busiest_periods((demand.window for demand in demands), MAX_PERIODS)
    room_bps = np.repeat(residual.capacity_bps[None, :], len(periods), axis=0) / max(presence, 1e-9)
    market, bound = _PricedProgram(search, demands, value, periods, room_bps), sum(map(value, demands))
    for _ in range(3 * _ROUNDS if bound > achieved else 0):
        has_improved = market.trade(_cheapest_routes, deadline)
        bound = min(bound, market.bound(room_bps))
        if not has_improved:
            break
    return Gap(measure=objective, achieved=achieved, bound=max(bound, achieved))


def _cheapest_routes(proposals: Proposals, demand: Demand) -> Normal:
    return tuple(map(proposals.unbounded_way, demand.pairs))


class _PricedProgram:
    """The routing program with each demand's value as its negative cost."""

    def __init__(
        self,
        search: Search,
        demands: Sequence[Demand],
        value: Callable[[Demand], float],
        periods: list[int],
        room_bps: Vector,
    ) -> None:
        self.program = RoutingProgram(search.admitted.residual, demands, periods, room_bps)
        self.empty = in_empty_network(search)
        self._demands = demands
        self._unit = sum(map(value, demands)) / max(len(demands), 1) or 1
        self._values = [value(demand) / self._unit for demand in demands]
        average_bps = sum(demand.bandwidth_bps for demand in demands) / max(len(demands), 1) or 1
        self._hop_prices = np.array(search.topology.length) * _HOP_PRICE / average_bps

    def cost(self, index: int, normal: Normal) -> float:
        return price_of(normal, floats(self._hop_prices)) - self._values[index]

    def trade(self, propose: Callable[[Proposals, Demand], Normal | None], deadline: Deadline) -> bool:
        """One round of column generation. False once that brings nothing more."""
        added = False
        for prices, indexes in self.program.groups():
            proposals, weights = Proposals(self.empty, prices + self._hop_prices), floats(prices)
            for index in indexes:
                if deadline.stops_work():
                    return False
                normal = propose(proposals, self._demands[index])
                if normal and self.program.would_gain(index, normal, cost := self.cost(index, normal), weights):
                    self.program.offer(index, normal, cost)
                    added = True
        return added and self.program.solve(deadline)

    def returns(self) -> list[float]:
        """For each demand, its value over the price of its cheapest column."""
        found = [0.0] * len(self._demands)
        for prices, indexes in self.program.groups():
            weights = floats(prices + self._hop_prices)
            for index in indexes:
                costs = (price_of(normal, weights) for normal in self.program.cost_by_normal[index] if normal)
                found[index] = self._values[index] / min(costs, default=np.inf)
        return found

    def bound(self, room_bps: Vector) -> float:
        total = float((self.program.prices * room_bps).sum())
        for prices, indexes in self.program.groups():
            proposals = Proposals(self.empty, prices)
            for index in indexes:
                ways = ((pair, proposals.unbounded_way(pair)) for pair in self._demands[index].pairs)
                cost = sum(p.bandwidth_bps / len(way) * prices.take(route).sum() for p, way in ways for route, _ in way)
                total += max(0, self._values[index] - float(cost))
        return total * self._unit
