"""Residual capacity: what is unreserved on each link direction, in each table and at each time."""

import bisect
import math
from collections.abc import Iterable

import numpy as np
from librt.vecs import vec
from mypy_extensions import i64

from wanloom.model.demand import Window
from wanloom.planner.paths.graph import Route, Weights
from wanloom.planner.paths.topology import Amounts, Reservations
from wanloom.planner.state.arc_capacity import ArcCapacity
from wanloom.planner.state.room import Room
from wanloom.planner.state.routing import Routing, TableCuts
from wanloom.vectors import filled_ints, floats, ints

MAX_CELLS = 2**26
"""The limit on periods times arcs times tables: half a gigabyte, if every table differed on every arc.

Past it, windows are widened to the periods that exist.
"""


class _Extras:
    """What routes hold in some tables on top of their normal reservations."""

    def __init__(self) -> None:
        self.by_route: dict[Route, dict[int, int]] = {}

    def add(self, table: int, route: Route, bps: int) -> None:
        if (own := self.by_route.get(route)) is None:
            own = self.by_route[route] = {}
        own[table] = own.get(table, 0) + bps

    def exchange(self, table: int, old: Reservations, new: Reservations) -> None:
        if old and new and old[0] == new[0]:  # As where a standby tunnel joins the normal one.
            old, new = old[1:], new[1:]
        for route, bps in old:
            self.add(table, route, -bps)
        for route, bps in new:
            self.add(table, route, bps)


class ResidualCapacity:
    """Unreserved capacity, by link direction, table and period. A period lasts from its entry in `times` to the next.

    An arc stores only the tables in which it differs from normal.
    """

    def __init__(self, capacity_bps: Amounts, cuts: TableCuts, metric: Weights) -> None:
        self.capacity_bps = capacity_bps
        self.table_count = cuts.count
        self.times = [-math.inf]
        self._cuts = cuts
        self._arcs = [ArcCapacity(bps) for bps in ints(capacity_bps)]
        self._room = Room(ints(capacity_bps), floats(metric), cuts.count)
        self._room_span = (0, 0)
        self._is_stale = vec[bool]([False] * len(self._arcs))

    def open(self, windows: Iterable[Window]) -> None:
        """Start periods where these windows start and end, as far as memory allows."""
        self.open_at([time for window in windows for time in window])

    def open_at(self, times: Iterable[float]) -> None:
        fresh = sorted(set(times).difference(self.times, [math.inf]))
        room = MAX_CELLS // max(len(self._arcs) * self.table_count, 1) - len(self.times)
        if fresh and room > 0:
            self._set_times(sorted(self.times + fresh[:: math.ceil(len(fresh) / room)]))

    def close_all_but(self, windows: Iterable[Window]) -> None:
        """Join the periods that none of these windows, which are all that is reserved, tells apart."""
        needed = {time for window in windows for time in window}
        self._set_times([time for time in self.times if time in needed or time == -math.inf])

    def _set_times(self, times: list[float]) -> None:
        if times != self.times:
            origins = ints([bisect.bisect_right(self.times, time) - 1 for time in times])
            for arc in self._arcs:
                arc.redivide(origins)
            self.times, self._room_span = times, (0, 0)

    def span(self, window: Window) -> tuple[int, int]:
        """The first period of a window, and the one after its last."""
        if len(self.times) == 1:
            return 0, 1
        return bisect.bisect_right(self.times, window.start) - 1, bisect.bisect_left(self.times, window.end)

    def periods(self, window: Window) -> slice:
        first, end = self.span(window)
        return slice(first, end)

    def widened(self, window: Window) -> Window:
        """The window, widened to whole periods."""
        first, end = self.span(window)
        start, stop = self.times[first], self.times[end] if end < len(self.times) else math.inf
        return window if start == window.start and stop == window.end else Window(start, stop)

    def busiest_periods(self, windows: Iterable[Window], most: int | None = None) -> list[int]:
        """The periods at which the overlap of these windows peaks, or just `most` of those.

        Every other period holds only windows that one of the peaks holds too.
        """
        spans = [self.span(window) for window in windows]
        starts, last_periods = {first for first, _ in spans}, {end - 1 for _, end in spans}
        busiest, is_rising = [], False
        for period in sorted(starts | last_periods):
            is_rising = is_rising or period in starts
            if is_rising and period in last_periods:
                busiest.append(period)
                is_rising = False
        return busiest[:: math.ceil(len(busiest) / most) or 1] if most else busiest

    def reserve(self, routings: Iterable[Routing], window: Window, sign: int = 1) -> None:
        first, end = self.span(window)
        for routing in routings:
            extras = _Extras()
            for route, bps in routing.normal:
                for arc in route:
                    self._arcs[arc].reserve(sign * bps, first, end)
                    self._is_stale[arc] = True
                for table in self._cuts.of(route):
                    if table not in routing.changes:
                        extras.add(table, route, -bps)
            for table, instead in routing.changes.items():
                extras.exchange(table, routing.normal, instead)
            self._reserve_extras(extras, sign, first, end)

    def hold(self, arc: int, bps: int) -> None:
        """Keep some of an arc from all demands, in every table and for all time. A negative amount gives it back."""
        self._arcs[arc].reserve(bps, 0, len(self.times))
        self._is_stale[arc] = True

    def release(self, routings: Iterable[Routing], window: Window) -> None:
        self.reserve(routings, window, -1)

    def exchange(self, old: tuple[Routing, ...], new: tuple[Routing, ...], window: Window) -> None:
        """Release the old routings and reserve the new. Where only tables change, only those are touched."""
        if [each.normal for each in old] != [each.normal for each in new]:
            self.release(old, window)
            self.reserve(new, window)
            return
        extras = _Extras()
        for before, after in zip(old, new, strict=True):
            for table in before.changes | after.changes:
                if before.changes.get(table) is not after.changes.get(table):
                    extras.exchange(table, self._cuts.in_table(before, table), self._cuts.in_table(after, table))
        first, end = self.span(window)
        self._reserve_extras(extras, 1, first, end)

    def _reserve_extras(self, extras: _Extras, sign: i64, first: i64, end: i64) -> None:
        for route, bps_by_table in extras.by_route.items():
            tables = vec[i64](sorted(bps_by_table))
            amounts_bps = vec[i64]([sign * bps_by_table[table] for table in tables])
            for arc in route:
                self._arcs[arc].reserve_in(tables, amounts_bps, first, end)
                self._is_stale[arc] = True

    def free_on(self, arc: int, window: Window) -> vec[i64]:
        """By table, the least that is free on an arc in the window."""
        first, end = self.span(window)
        return self._arcs[arc].by_table(self.table_count, first, end)

    def overfull(self, arc: int, window: Window) -> list[int]:
        """The tables in which an arc is reserved above its capacity at some time in the window."""
        first, end = self.span(window)
        own = self._arcs[arc]
        if own.least(first, end) < 0:
            by_table = own.by_table(self.table_count, first, end)
            return [table for table in range(len(by_table)) if by_table[table] < 0]
        by_cell = own.least_by_cell(first, end)
        return [own.tables[cell] for cell in range(len(by_cell)) if by_cell[cell] < 0]

    def free_normally(self, arc: int, window: Window) -> int:
        first, end = self.span(window)
        return self._arcs[arc].least(first, end)

    def free_in(self, table: int) -> Amounts:
        """By period and arc, what is free in a table."""
        arcs = len(self._arcs)
        found = filled_ints(0, len(self.times) * arcs)
        for arc, own in enumerate(self._arcs):
            for period in range(len(self.times)):
                found[period * arcs + arc] = own.in_table(table, period)
        return np.array(found, np.int64).reshape(len(self.times), arcs)

    def room(self, window: Window) -> Room:
        """The free capacity in a window, with prices. It is valid until this changes or is asked again."""
        first, end = self.span(window)
        is_elsewhere, is_stale = first != self._room_span[0] or end != self._room_span[1], self._is_stale
        for arc in range(len(is_stale)):
            if is_stale[arc] or is_elsewhere:
                self._room.update(arc, self._arcs[arc], first, end)
                is_stale[arc] = False
        self._room_span = first, end
        return self._room
