"""The core of every scheme's linear program: a rate for each tunnel of each flow, within the room on every link."""

import math

import numpy as np

from wanloom.model.certificates.availability import Vector
from wanloom.planner.carrying.allocator import AllocationProblem
from wanloom.planner.carrying.throughput import Throughput
from wanloom.planner.compute.solver import LinearProgram, Solution
from wanloom.vectors import floats, ints

DELAY_COST = 1e-3
"""The cost of a unit of traffic on the longest tunnel, where carrying it gains 1."""
_UNITS_IN_THE_WIDEST_LINK = 1000
_EASINGS = (0, 1e-10, 1e-8, 1e-6)
_MAX_SIMPLEX_ENTRIES = 500_000
_NEAR_ENOUGH = 0.999
_ROUNDS_PER_LOOK, _MAX_LOOKS = 10, 200


class FlowProgram:
    """The multi-commodity flow LP over the tunnels of an allocation problem.

    Column i is the rate of use i, in `unit_bps`. Each unit costs `delay_cost` by its length, less `gain`.

    Row f, from 0, is the total of flow f and starts unbounded. `cell_rows` follow: sum(rates in `cells`) <= room.
    With `ties_twins`, flows that are twins have equal totals.
    """

    def __init__(
        self, traffic: AllocationProblem, *, gain: float = 0, delay_cost: float = DELAY_COST, ties_twins: bool = True
    ) -> None:
        self.solver = solver = LinearProgram()
        self.unit_bps = float(traffic.room_bps[:, : traffic.topology.link_arcs].max()) / _UNITS_IN_THE_WIDEST_LINK
        self.flow_rows = [solver.add_row() for _ in traffic.flows]
        self._traffic = traffic
        self.cells, row_by_entry = np.unique(traffic.crossings.cells, return_inverse=True)
        self.room: Vector = traffic.room_bps.flat[self.cells] / self.unit_bps
        self.cell_rows = [solver.add_row(upper=room) for room in self.room.tolist()]
        terms = [[(flow, 1.0)] for flow in traffic.flow_by_use.tolist()]
        for use, row in zip(traffic.crossings.uses.tolist(), row_by_entry.tolist(), strict=True):
            terms[use].append((self.cell_rows[row], 1))
        for cost, own in zip(_delay_costs(traffic, delay_cost), terms, strict=True):
            solver.add_column(cost - gain, own)
        for index, flow in enumerate(traffic.flows if ties_twins else ()):
            if flow.twin != index:
                both = [*((use, 1) for use in flow.uses), *((use, -1) for use in traffic.flows[flow.twin].uses)]
                solver.add_row(both, lower=0, upper=0)

    def solve(self) -> Solution | None:
        """The optimum, or None if the solver didn't find it."""
        solution = self.solver.solve(time_limit_s=self._traffic.deadline.left_s)
        if solution.duals is None:
            self._traffic.deadline.stops_work()
            return None
        return solution

    def solve_between(self, least_bps: Vector, most_bps: Vector | float = math.inf) -> Solution | None:
        """Solve with bounds on each flow's total.

        Lower ones that come from an earlier optimum may need easing by its tolerance.
        """
        for easing in _EASINGS:
            self.solver.bound_rows(self.flow_rows, least_bps * (1 - easing) / self.unit_bps, most_bps / self.unit_bps)
            if (solution := self.solve()) or not self._traffic.deadline.left_s:
                return solution
        return None

    def rates_bps(self, solution: Solution) -> Vector:
        """The rate of each use in a solution."""
        return np.asarray(np.array(solution.values)[: len(self._traffic.flow_by_use)].clip(min=0) * self.unit_bps)


def _delay_costs(traffic: AllocationProblem, of_longest: float) -> list[float]:
    delays = [traffic.topology.length_of(route) for flow in traffic.flows for route in flow.routes]
    scale = of_longest / max(delays)
    return [scale * delay for delay in delays]


def is_beyond_simplex(traffic: AllocationProblem) -> bool:
    """Whether the program for the most throughput is very large, and `nearly_most_rates` can stand in for it."""
    has_twins = any(flow.twin != index for index, flow in enumerate(traffic.flows))
    return len(traffic.crossings.cells) > _MAX_SIMPLEX_ENTRIES and not has_twins


def nearly_most_rates(traffic: AllocationProblem) -> Vector:
    """Rates by use that fit, and carry nearly the most. The figure `share_of_optimum` is a lower bound on how near."""
    crossings, first_uses = traffic.crossings, [0, *(flow.uses.stop for flow in traffic.flows)]
    throughput = Throughput(
        floats(traffic.asked_bps),
        floats(traffic.room_bps.ravel().astype(np.float64)),
        ints(first_uses),
        ints(np.append(crossings.starts, len(crossings.cells))),
        ints(crossings.cells),
        floats([1 - cost for cost in _delay_costs(traffic, DELAY_COST)]),
    )
    best, bound = np.zeros(first_uses[-1], np.int64), math.inf
    for _ in range(_MAX_LOOKS):
        for _ in range(_ROUNDS_PER_LOOK):
            throughput.improve()
        fitted = crossings.fitted(np.rint(throughput.rates).astype(np.int64), traffic.room_bps)
        best, bound = max(best, fitted, key=np.sum), min(bound, throughput.bound())
        if best.sum() >= _NEAR_ENOUGH * bound or traffic.deadline.stops_work():
            break
    traffic.figures["share_of_optimum"] = min(1.0, math.floor(1e4 * best.sum() / bound) / 1e4)
    return best.astype(np.float64)
