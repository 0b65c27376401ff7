"""The one module that talks to HiGHS."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass

import highspy
import numpy as np

INFINITY = float("inf")
Terms = Iterable[tuple[int, float]]
"""(column, coefficient), each column at most once."""


@dataclass(frozen=True)
class Solution:
    """`values` is None unless the solver proved an optimum. `stop_reason` is in its own words."""

    values: list[float] | None
    stop_reason: str


class LinearProgram:
    """Minimise over columns that aren't negative. Callers scale their numbers to be near 1."""

    def __init__(self) -> None:
        self._cost: list[float] = []
        self._lower: list[float] = []
        self._upper: list[float] = []
        self._starts: list[int] = []
        self._columns: list[int] = []
        self._coefficients: list[float] = []
        self._fixed: set[int] = set()
        self._highs: highspy.Highs | None = None

    def add_column(self, cost: float) -> int:
        self._cost.append(cost)
        return len(self._cost) - 1

    def add_row(self, terms: Terms, lower: float = -INFINITY, upper: float = INFINITY) -> None:
        self._starts.append(len(self._columns))
        for column, coefficient in terms:
            self._columns.append(column)
            self._coefficients.append(coefficient)
        self._lower.append(lower)
        self._upper.append(upper)

    def solve(self, fixed_at_zero: Collection[int] = ()) -> Solution:
        """Later calls start from the last basis. Add no rows or columns between calls."""
        highs = self._highs = self._highs or self._load()
        changed = sorted(self._fixed.symmetric_difference(fixed_at_zero))
        self._fixed = set(fixed_at_zero)
        upper = np.array([0 if column in self._fixed else INFINITY for column in changed])
        highs.changeColsBounds(len(changed), np.array(changed, dtype=np.int32), np.zeros(len(changed)), upper)
        highs.run()
        status = highs.getModelStatus()
        optimal = status == highspy.HighsModelStatus.kOptimal
        return Solution(list(highs.getSolution().col_value) if optimal else None, highs.modelStatusToString(status))

    def _load(self) -> highspy.Highs:
        highs = highspy.Highs()  # type: ignore[no-untyped-call]
        highs.setOptionValue("output_flag", False)
        # Simplex ends on a vertex, and takes the same path on every run.
        highs.setOptionValue("solver", "simplex")
        highs.setOptionValue("primal_feasibility_tolerance", 1e-9)
        count = len(self._cost)
        highs.addVars(count, np.zeros(count), np.full(count, INFINITY))
        highs.changeColsCost(count, np.arange(count, dtype=np.int32), np.array(self._cost))
        highs.addRows(
            len(self._starts),
            np.array(self._lower),
            np.array(self._upper),
            len(self._columns),
            np.array(self._starts, dtype=np.int32),
            np.array(self._columns, dtype=np.int32),
            np.array(self._coefficients),
        )
        return highs
