"""The arcs that many routes cross, as arrays: the load that they cause, and how much of them fits."""

import itertools
import math
from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from wanloom.model.certificates.availability import Vector
from wanloom.model.demand import Window
from wanloom.planner.paths.graph import Route
from wanloom.planner.paths.topology import Amounts, Flags
from wanloom.planner.state.residual_capacity import ResidualCapacity

MAX_PERIODS = 24
_FITTING_ROUNDS = 4
Numbers = NDArray[np.intp]


class Periods:
    """The periods of a `ResidualCapacity` in which these windows are busiest.

    Past MAX_PERIODS neighbours join, which is safe.
    """

    def __init__(self, residual: ResidualCapacity, windows: Iterable[Window]) -> None:
        self._residual = residual
        self._busiest = residual.busiest_periods(windows) or [0]
        self._joined = math.ceil(len(self._busiest) / MAX_PERIODS)
        self.count = math.ceil(len(self._busiest) / self._joined)

    def __getstate__(self) -> dict[str, object]:
        """Leave the residual capacity out of a pickle: another process gets its part of that from the caller."""
        return {name: value for name, value in vars(self).items() if name != "_residual"}

    def of(self, window: Window) -> range:
        if self.count == 1:
            return range(1)
        span = self._residual.periods(window)
        first, stop = np.searchsorted(self._busiest, (span.start, span.stop)).tolist()
        return range(first // self._joined, (stop - 1) // self._joined + 1)

    def least(self, free_bps: Amounts) -> Amounts:
        """The least free capacity in each of these periods, from that in the residual capacity's own."""
        return np.minimum.reduceat(free_bps[self._busiest], np.arange(0, len(self._busiest), self._joined))


class Crossings:
    """The sparse incidence of routes on arcs and periods.

    A **use** is a route during some periods. A **cell** is an arc in one period, in an array of `shape`.
    """

    def __init__(self, uses: Sequence[tuple[range, Route]], shape: tuple[int, ...]) -> None:
        self.shape = shape
        by_use = [
            route if periods.stop == 1 else [period * shape[1] + arc for period in periods for arc in route]
            for periods, route in uses
        ]
        self._counts = np.array([len(own) for own in by_use], dtype=np.intp)
        self.starts: Numbers = np.cumsum(self._counts) - self._counts
        """Where each use begins in `cells`."""
        self.cells: Numbers = np.fromiter(itertools.chain.from_iterable(by_use), np.intp)
        self.uses: Numbers = np.repeat(np.arange(len(uses)), self._counts)
        """The use that each entry in `cells` belongs to."""

    def load(self, bps: Vector | Amounts) -> Vector:
        load = np.bincount(self.cells, bps[self.uses], math.prod(self.shape))
        return load.astype(np.float64).reshape(self.shape)

    def whole_load(self, bps: Amounts) -> Amounts:
        return self.load(bps).astype(np.int64)

    def load_of_few(self, bps: Amounts) -> Amounts:
        """`whole_load`, in a time that depends on the uses that have any."""
        counts = self._counts[uses := np.flatnonzero(bps)]
        entries = np.arange(counts.sum()) + np.repeat(self.starts[uses] - (np.cumsum(counts) - counts), counts)
        load = np.bincount(self.cells[entries], np.repeat(bps[uses], counts), math.prod(self.shape))
        return load.astype(np.int64).reshape(self.shape)

    def total(self, by_cell: Vector) -> Vector:
        """For each use, the sum over its cells."""
        return np.add.reduceat(by_cell.ravel()[self.cells], self.starts)

    def least(self, by_cell: Vector) -> Vector:
        return np.minimum.reduceat(by_cell.ravel()[self.cells], self.starts)

    def avoid(self, arcs: Sequence[int]) -> Flags:
        """For each use, whether it crosses none of these arcs."""
        found = np.ones(len(self.starts), np.bool_)
        for arc in arcs:
            found[self._uses_by_arc[arc]] = False
        return found

    @cached_property
    def _uses_by_arc(self) -> list[Numbers]:
        arcs = self.cells % self.shape[1]
        return np.split(self.uses[np.argsort(arcs, kind="stable")], np.bincount(arcs, None, self.shape[1]).cumsum())

    def fitted(self, wanted_bps: Amounts, room_bps: Amounts) -> Amounts:
        """The rate of each use: all that is wanted if it fits, and else those in a full cell give way in proportion."""
        given, crumbs = np.zeros_like(wanted_bps), room_bps.astype(np.float64) * 1e-6
        for _ in range(_FITTING_ROUNDS):
            free = np.maximum(room_bps - self.load(given), 0)
            # What rounding leaves of a full cell is no reason to count on its users again.
            rest = (wanted_bps - given) * (self.least(free) > (self.least(crumbs) if given.any() else 0))
            if not rest.any():
                break
            given += (rest * self.least(np.minimum(1, free / np.maximum(self.load(rest), 1)))).astype(np.int64)
        return given


def highest_utilisation(load_bps: Vector, capacity_bps: Amounts) -> float:
    return float((load_bps / np.maximum(capacity_bps, 1)).max(initial=0))
