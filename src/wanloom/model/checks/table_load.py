"""The load of every link and home in every table, summed from a plan's own reservations."""

from collections.abc import Callable, Mapping, Sequence
from typing import Final

from librt.vecs import vec
from mypy_extensions import i64

from wanloom.model.network import Hop
from wanloom.model.plan import PairKey, Plan
from wanloom.vectors import filled, places_in, union

FROM_SITE: Final = ""
"""In a `Hop` over a home, the sender that is no switch."""

Weigh = Callable[[PairKey, Mapping[str, float]], Mapping[str, float]]
"""A function from a pair, and its reservations by tunnel, to the load that each counts for."""


class Amount:
    """An amount in every table: `normal`, and what some tables have on top."""

    def __init__(self) -> None:
        self.normal = 0.0
        self.extra: dict[int, float] = {}

    def add(self, other: "Amount") -> None:
        self.normal += other.normal
        for table, bps in other.extra.items():
            self.extra[table] = self.extra.get(table, 0.0) + bps


class Load:
    """The sum of many amounts, as arrays: `normal`, and the `extra` of each of `tables`, which ascend."""

    def __init__(self, normal: float, extra_by_table: dict[int, float]) -> None:
        self.normal = normal
        self.tables = vec[i64](sorted(extra_by_table))
        self.extra = vec[float]([extra_by_table[table] for table in self.tables])

    def add(self, other: "Load", sign: float) -> None:
        self.normal += sign * other.normal
        if len(places := places_in(self.tables, other.tables)) < len(other.tables):
            self._widen(union(self.tables, other.tables))
            places = places_in(self.tables, other.tables)
        extra, more = self.extra, other.extra
        for index in range(len(places)):
            extra[places[index]] += sign * more[index]

    def _widen(self, tables: vec[i64]) -> None:
        places, extra = places_in(tables, self.tables), filled(0.0, len(tables))
        for index in range(len(places)):
            extra[places[index]] = self.extra[index]
        self.tables, self.extra = tables, extra

    def above(self, most: float, table_count: int) -> list[tuple[int, float]]:
        """The tables in which it is above that much, each with the amount there."""
        if self.normal > most:
            self._widen(vec[i64]([table for table in range(table_count)]))
        normal, extra = self.normal, self.extra
        return [(self.tables[i], normal + extra[i]) for i in range(len(extra)) if normal + extra[i] > most]


class TableLoad:
    """The load of each direction of each link, and of each home that has a capacity, in each table.

    `amounts[row]` counts the tunnels that the table's failures leave alive, as `weigh` says, or else as reserved.
    Towards its site, a home is loaded with no more than a pair's bandwidth. From there, each home of an attachment
    must hold all of it.
    """

    def __init__(self, plan: Plan, weigh: Weigh | None) -> None:
        self._plan = plan
        self._weigh = weigh
        links, homes = plan.network.links, plan.network.home_by_name.items()
        capacities = {Hop(site, link.name): link.capacity_from(site) for link in links for site in (link.a, link.b)}
        for name, home in homes:
            if home.capacity_bps is not None:
                capacities[Hop(FROM_SITE, name)] = capacities[Hop(home.switch, name)] = home.capacity_bps
        self.hops = list(capacities)
        self.capacity_bps = list(capacities.values())
        self.amounts = [Load(0.0, {}) for _ in self.hops]
        self._row_by_hop: dict[tuple[str, str | None], int] = {hop: row for row, hop in enumerate(self.hops)}
        self._has_limited_homes = len(self.hops) > 2 * len(links)

    def add(self, keys: Sequence[PairKey], sign: float) -> set[int]:
        """Add these pairs' reservations, or with a `sign` of -1 take them away. Gives the rows that it touched."""
        plan, touched = self._plan, set[int]()
        for key in keys:
            by_tunnel = self._by_tunnel(key)
            for name, amount in by_tunnel.items():
                sites, links = plan.tunnels[name].sites, plan.tunnels[name].links
                load = Load(amount.normal, amount.extra)
                for index in range(len(links)):
                    self.amounts[row := self._row_by_hop[sites[index], links[index]]].add(load, sign)
                    touched.add(row)
            for row, amount in self._on_homes(key, by_tunnel).items() if self._has_limited_homes else ():
                self.amounts[row].add(Load(amount.normal, amount.extra), sign)
                touched.add(row)
        return touched

    def _by_tunnel(self, key: PairKey) -> dict[str, Amount]:
        """What a pair reserves on each tunnel, in the tables that leave that alive."""
        plan, weigh, found = self._plan, self._weigh, dict[str, Amount]()
        normal = dict(weigh(key, plan.pair_by_key[key].reserved_bps)) if weigh else plan.pair_by_key[key].reserved_bps
        for name, bps in normal.items():
            found[name] = Amount()
            found[name].normal = bps
        for table, reserved in plan.changes_by_pair[key].items():
            instead = dict(weigh(key, reserved)) if weigh else reserved
            for name, bps in normal.items():
                if name not in instead:
                    found[name].extra[table] = -bps
            for name, bps in instead.items():
                if (amount := found.get(name)) is None:
                    amount = found[name] = Amount()
                if bps != amount.normal:
                    amount.extra[table] = bps - amount.normal
        tables_by_link = plan.tables_by_link
        for name, amount in found.items():
            for part in plan.parts_used(key, name):
                for table in tables_by_link.get(part) or []:
                    if amount.normal or table in amount.extra:
                        amount.extra[table] = -amount.normal
        return found

    def _on_homes(self, key: PairKey, by_tunnel: dict[str, Amount]) -> dict[int, Amount]:
        (near, far), bandwidth_bps = self._plan.homes_by_pair[key], self._plan.pair_by_key[key].bandwidth_bps
        load: dict[int, Amount] = {}
        for name, amount in by_tunnel.items():
            switch = self._plan.tunnels[name].sites[-1]
            if (row := self._row_by_hop.get((switch, far.by_switch[switch].name))) is not None:
                load.setdefault(row, Amount()).add(amount)
        for amount in load.values():
            normal = min(amount.normal, bandwidth_bps)
            amount.extra = {
                table: min(amount.normal + bps, bandwidth_bps) - normal for table, bps in amount.extra.items()
            }
            amount.normal = normal
        for home in near.by_switch.values():
            if (row := self._row_by_hop.get((FROM_SITE, home.name))) is not None:
                load[row] = Amount()
                load[row].normal = bandwidth_bps
        return load
