"""What a plan reserves on each direction of each link, in every table and at every time."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from wanloom.model.network import Hop
from wanloom.model.plan import BANDWIDTH_TOLERANCE, NORMAL, PairKey, Plan, pair_keys
from wanloom.model.rates import pair_rates


class Overload(NamedTuple):
    """`since` is the time at which it begins, in seconds since 1970, or minus infinity."""

    hop: Hop
    table: int
    bps: float
    capacity_bps: float
    since: float


def overloads(plan: Plan) -> Iterator[Overload]:
    """For a merged plan: each direction and table that is ever reserved above its capacity, when it first is.

    Load rises only when a demand starts, so those moments cover every interval.
    """
    load, reported = _Load(plan), set[tuple[int, int]]()
    for time, ending, starting in _changes_over_time(plan):
        load.add(ending, -1)
        rows = load.add(starting, 1)
        # The half bit is for what is left by adding and taking away in floating point.
        most_bps = load.capacity_bps[rows, None] * (1 + BANDWIDTH_TOLERANCE) + 0.5
        for table, index in np.argwhere((load.bps[rows] > most_bps).T).tolist():
            if (cell := (rows[index], table)) not in reported:
                reported.add(cell)
                yield Overload(
                    load.hops[cell[0]], table, float(load.bps[cell]), float(load.capacity_bps[cell[0]]), time
                )


def peak_utilisation(plan: Plan) -> float:
    """For a merged plan: the most that reserved traffic ever takes of a link's direction, with nothing down."""
    traffic_bps, peak, links = defaultdict[Hop, float](float), 0.0, plan.network.link_by_name
    for _, ending, starting in _changes_over_time(plan):
        for key, sign in (*((key, -1) for key in ending), *((key, 1) for key in starting)):
            for name, bps in pair_rates(plan, key, NORMAL, frozenset()).reserved_bps.items():
                for hop in plan.tunnels[name].hops:
                    traffic_bps[hop] += sign * bps
                    if sign > 0:
                        peak = max(peak, traffic_bps[hop] / max(links[hop.link].capacity_from(hop.site), 1))
    return peak


def _changes_over_time(plan: Plan) -> Iterator[tuple[float, list[PairKey], list[PairKey]]]:
    """Each moment, with the pairs that end and those that start then."""
    starting, ending = defaultdict[float, list[PairKey]](list), defaultdict[float, list[PairKey]](list)
    for demand in (each for each in plan.demands if each.admitted):
        keys, (start, end) = pair_keys(demand), demand.window
        starting[start] += keys
        ending[end] += keys
    return ((time, ending[time], starting[time]) for time in sorted((starting.keys() | ending.keys()) - {math.inf}))


class _Load:
    """`bps[hop, table]` counts the tunnels that the table's failures leave alive."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        links = plan.network.link_by_name
        self.hops = [Hop(site, link.name) for link in links.values() for site in (link.a, link.b)]
        self.capacity_bps = np.array([links[link].capacity_from(site) for site, link in self.hops], dtype=np.float64)
        self.bps = np.zeros((len(self.hops), len(plan.down_by_table)))
        self._row_by_hop: dict[tuple[str, str], int] = {hop: row for row, hop in enumerate(self.hops)}
        self._is_up = np.ones(self.bps.shape, dtype=np.bool_)
        for table, down in enumerate(plan.down_by_table):
            self._is_up[
                [self._row_by_hop[site, name] for name in down for site in (links[name].a, links[name].b)], table
            ] = False

    def add(self, keys: Sequence[PairKey], sign: int) -> list[int]:
        """Gives the rows that it touched."""
        normal: dict[str, float] = defaultdict(float)
        changes: dict[str, dict[int, float]] = defaultdict(lambda: defaultdict(float))
        for key in keys:
            reserved = self._plan.pair_by_key[key].reserved_bps.items()
            for name, bps in reserved:
                normal[name] += bps
            for table, instead in self._plan.changes_by_pair[key].items():
                for name, bps in (*instead.items(), *((name, -bps) for name, bps in reserved)):
                    changes[name][table] += bps
        touched: set[int] = set()
        for name in dict.fromkeys([*normal, *changes]):
            tunnel = self._plan.tunnels[name]
            rows = list(map(self._row_by_hop.__getitem__, zip(tunnel.sites, tunnel.links, strict=False)))
            by_table = np.full(self.bps.shape[1], normal[name])
            by_table[list(changes[name])] += list(changes[name].values())
            tables = np.flatnonzero(by_table)
            cells = (rows, slice(None)) if normal[name] else (np.array(rows)[:, None], tables)
            self.bps[cells] += sign * by_table[cells[1]] * self._is_up[cells].all(0)
            touched.update(rows)
        return sorted(touched)
