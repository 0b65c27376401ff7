"""The unreserved capacity of one arc, in every table and period."""

from typing import Final

from librt.vecs import extend, vec
from mypy_extensions import i64

from wanloom.vectors import filled_ints, place_in

_UNBOUNDED: Final = 2**62


class ArcCapacity:
    """What is free on one arc: `free_bps[period]` while nothing is down, and how some tables differ from that.

    Each of `tables`, which ascend, has a **cell** with what it reserves on top: `extra_bps[cell * periods + period]`.
    That is negative where it cuts tunnels. The periods of a window are from `first` until `end`.
    """

    def __init__(self, capacity_bps: i64) -> None:
        self.free_bps = vec[i64]([capacity_bps])
        self.tables = vec[i64]()
        self.extra_bps = vec[i64]()

    def reserve(self, bps: i64, first: i64, end: i64) -> None:
        """Reserve in every table."""
        free_bps = self.free_bps
        for period in range(first, end):
            free_bps[period] -= bps

    def reserve_in(self, table: i64, bps: i64, first: i64, end: i64) -> None:
        cell, periods = place_in(self.tables, table), len(self.free_bps)
        if cell == len(self.tables) or self.tables[cell] != table:
            self.tables = _with_gap(self.tables, cell, 1)
            self.tables[cell] = table
            self.extra_bps = _with_gap(self.extra_bps, cell * periods, periods)
        extra_bps = self.extra_bps
        for index in range(cell * periods + first, cell * periods + end):
            extra_bps[index] += bps

    def least(self, first: i64, end: i64) -> i64:
        """The least that is free while nothing is down, and so in each table that has no cell."""
        free_bps = self.free_bps
        found = free_bps[first]
        for period in range(first + 1, end):
            if free_bps[period] < found:
                found = free_bps[period]
        return found

    def least_by_cell(self, first: i64, end: i64) -> vec[i64]:
        free_bps, extra_bps, periods = self.free_bps, self.extra_bps, len(self.free_bps)
        found = filled_ints(_UNBOUNDED, len(self.tables))
        for period in range(first, end):
            normal_bps = free_bps[period]
            for cell in range(len(found)):
                found[cell] = min(found[cell], normal_bps - extra_bps[cell * periods + period])
        return found

    def in_table(self, table: i64, period: i64) -> i64:
        cell = place_in(self.tables, table)
        if cell == len(self.tables) or self.tables[cell] != table:
            return self.free_bps[period]
        return self.free_bps[period] - self.extra_bps[cell * len(self.free_bps) + period]

    def by_table(self, count: i64, first: i64, end: i64) -> vec[i64]:
        """The least that is free in each of so many tables."""
        found, by_cell = filled_ints(self.least(first, end), count), self.least_by_cell(first, end)
        for cell in range(len(by_cell)):
            found[self.tables[cell]] = by_cell[cell]
        return found

    def redivide(self, origins: vec[i64]) -> None:
        """Take on new periods, each with the amounts of the one that it was part of."""
        old_bps, periods, count = self.extra_bps, len(self.free_bps), len(origins)
        extra_bps = filled_ints(0, len(self.tables) * count)
        for cell in range(len(self.tables)):
            for period in range(count):
                extra_bps[cell * count + period] = old_bps[cell * periods + origins[period]]
        self.free_bps, self.extra_bps = vec[i64]([self.free_bps[origin] for origin in origins]), extra_bps


def _with_gap(values: vec[i64], index: i64, count: i64) -> vec[i64]:
    return extend(extend(values[:index], filled_ints(0, count)), values[index:])
