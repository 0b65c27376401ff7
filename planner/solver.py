"""The one module that talks to HiGHS. It loads that only when it must, as some other solvers can't share a process."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

_PRIMAL_SIMPLEX = 4
Terms = Iterable[tuple[int, float]]
"""(the number of a column or a row, coefficient), each number at most once."""


@dataclass(frozen=True)
class Solution:
    """`values` is the best point that was found, if any. `duals` belong to the rows of a linear program's optimum.

    `is_proven` says that the point is optimal, or that there is none. `stop_reason` is in the solver's own words.
    """

    values: list[float] | None
    stop_reason: str
    is_proven: bool = False
    duals: list[float] | None = None


class LinearProgram:
    """Minimise over columns that aren't negative. Callers scale their numbers to be near 1.

    After a solve, only columns may be added. The next solve then starts from the last basis.
    """

    def __init__(self) -> None:
        self.column_count = 0
        self._cost: list[float] = []
        self._most: list[float] = []
        self._lower: list[float] = []
        self._upper: list[float] = []
        self._entries: list[tuple[int, int, float]] = []
        self._highs: Any = None

    def add_column(self, cost: float, terms: Terms = (), most: float = math.inf) -> int:
        self._entries += ((self.column_count, row, coefficient) for row, coefficient in terms)
        self._cost.append(cost)
        self._most.append(most)
        self.column_count += 1
        return self.column_count - 1

    def add_row(self, terms: Terms = (), lower: float = -math.inf, upper: float = math.inf) -> int:
        self._entries += ((column, len(self._lower), coefficient) for column, coefficient in terms)
        self._lower.append(lower)
        self._upper.append(upper)
        return len(self._lower) - 1

    def solve(
        self,
        *,
        whole: Iterable[int] = (),
        time_limit_s: float = math.inf,
        gap: float = 1e-4,
        max_nodes: int = 2**31 - 1,
    ) -> Solution:
        """The columns in `whole` take whole numbers, and the search then stops within a relative `gap`."""
        import highspy

        highs = self._load()
        integers = np.array(list(whole), dtype=np.int32)
        kinds = np.full(len(integers), highspy.HighsVarType.kInteger.value, dtype=np.uint8)
        highs.changeColsIntegrality(len(integers), integers, kinds)
        highs.setOptionValue("time_limit", time_limit_s + (0 if len(integers) else highs.getRunTime()))
        highs.setOptionValue("mip_rel_gap", gap)
        highs.setOptionValue("mip_max_nodes", max_nodes)
        highs.run()
        status, solution = highs.getModelStatus(), highs.getSolution()
        is_optimal = status == highspy.HighsModelStatus.kOptimal
        has_point = highs.getInfo().primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible.value
        return Solution(
            list(solution.col_value) if has_point else None,
            highs.modelStatusToString(status),
            is_optimal or status == highspy.HighsModelStatus.kInfeasible,
            list(solution.row_dual) if is_optimal and not len(integers) else None,
        )

    def _load(self) -> Any:
        import highspy

        if self._highs is None:
            self._highs = highspy.Highs()  # type: ignore[no-untyped-call]
            self._highs.setOptionValue("output_flag", False)
            self._highs.setOptionValue("primal_feasibility_tolerance", 1e-9)
            self._highs.setOptionValue("mip_feasibility_tolerance", 1e-9)
            count, nothing = len(self._lower), np.zeros(0, np.int32)
            bounds = np.array(self._lower), np.array(self._upper)
            self._highs.addRows(count, *bounds, 0, np.zeros(count, np.int32), nothing, np.zeros(0))
        else:  # New columns leave the last point feasible.
            self._highs.setOptionValue("simplex_strategy", _PRIMAL_SIMPLEX)
        columns, rows, coefficients = np.array(self._entries, dtype=np.float64).reshape(-1, 3).T
        order, count = np.argsort(columns, kind="stable"), len(self._cost)
        starts = np.searchsorted(columns[order], np.arange(self.column_count - count, self.column_count))
        self._highs.addCols(
            count,
            np.array(self._cost),
            np.zeros(count),
            np.array(self._most),
            len(order),
            starts.astype(np.int32),
            rows[order].astype(np.int32),
            coefficients[order],
        )
        self._cost, self._most, self._entries = [], [], []
        return self._highs
