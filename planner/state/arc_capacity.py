"""The unreserved capacity of one arc, in every table and period."""

from librt.vecs import vec
from mypy_extensions import i64

from wanloom.vectors import filled_ints, place_in, places_in, union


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

    def reserve_in(self, tables: vec[i64], amounts_bps: vec[i64], first: i64, end: i64) -> None:
        """Reserve an amount in each of some tables, which ascend."""
        if not len(cells := places_in(self.tables, tables)):
            self._add_cells(tables)
            cells = places_in(self.tables, tables)
        extra_bps, periods = self.extra_bps, len(self.free_bps)
        for period in range(first, end):
            for index in range(len(cells)):
                extra_bps[cells[index] * periods + period] += amounts_bps[index]

    def _add_cells(self, tables: vec[i64]) -> None:
        tables, old_bps, periods = union(self.tables, tables), self.extra_bps, len(self.free_bps)
        cells, extra_bps = places_in(tables, self.tables), filled_ints(0, len(tables) * periods)
        for period in range(periods):
            for old in range(len(cells)):
                extra_bps[cells[old] * periods + period] = old_bps[old * periods + period]
        self.tables, self.extra_bps = tables, extra_bps

    def least(self, first: i64, end: i64) -> i64:
        """The least that is free while nothing is down, and so in each table that has no cell."""
        free_bps = self.free_bps
        found = free_bps[first]
        for period in range(first + 1, end):
            if free_bps[period] < found:
                found = free_bps[period]
        return found

    def least_in(self, cell: i64, first: i64, end: i64) -> i64:
        start = cell * len(self.free_bps)
        found = self.free_bps[first] - self.extra_bps[start + first]
        for period in range(first + 1, end):
            found = min(found, self.free_bps[period] - self.extra_bps[start + period])
        return found

    def least_by_cell(self, first: i64, end: i64) -> vec[i64]:
        return vec[i64]([self.least_in(cell, first, end) for cell in range(len(self.tables))])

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
