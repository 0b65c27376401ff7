"""Link load: what a plan reserves on each direction of each link and home, in every table and at every time."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import partial
from typing import NamedTuple

from wanloom.model.checks.table_load import TableLoad, Weigh
from wanloom.model.network import Hop
from wanloom.model.plan import BANDWIDTH_TOLERANCE, NORMAL, PairKey, Plan, pair_keys
from wanloom.model.rates import entering_rates
from wanloom.model.slots import MAX_LINK_LOAD, is_installable, most_installed_bps


class Overload(NamedTuple):
    """A direction of a link or home that is loaded above its capacity in one table.

    `since` is the time at which it begins, in seconds since 1970, or minus infinity.
    """

    hop: Hop
    table: int
    bps: float
    capacity_bps: float
    since: float


def overloads(plan: Plan) -> Iterator[Overload]:
    """For a merged plan: each direction and table that is ever reserved above its capacity, when it first is."""
    # The half bit is for what is left by adding and taking away in floating point.
    return _above(plan, None, 1 + BANDWIDTH_TOLERANCE, 0.5)


def rounding_overloads(plan: Plan) -> list[Overload]:
    """For a merged plan: each direction and table that splits, once rounded to slots, may load above 101%."""
    partial_ones = (
        (key, reserved)
        for key, pair in plan.pair_by_key.items()
        for reserved in plan.reserved_by_pair[key]
        if reserved and min(reserved.values()) < pair.bandwidth_bps
    )
    splits = (split for key, reserved in partial_ones for split in _splits(plan, key, reserved))
    if all(is_installable(list(own.values()), share_bps) for own, share_bps in splits):
        return []
    return list(_above(plan, partial(_installed, plan), MAX_LINK_LOAD * (1 - 1e-9), 1e-3))


def _splits(plan: Plan, key: PairKey, reserved: Mapping[str, float]) -> Iterator[tuple[dict[str, float], float]]:
    """The reservations from each switch of a pair's source, with each share of its bandwidth that may enter there."""
    near, bandwidth_bps = plan.homes_by_pair[key][0], plan.pair_by_key[key].bandwidth_bps
    for switch in near.by_switch if bandwidth_bps else ():
        own = {name: bps for name, bps in reserved.items() if bps and plan.tunnels[name].sites[0] == switch}
        yield from ((own, bandwidth_bps / count) for count in near.sharers)


def _installed(plan: Plan, key: PairKey, reserved: Mapping[str, float]) -> Mapping[str, float]:
    most: dict[str, float] = {}
    for own, share_bps in _splits(plan, key, reserved):
        for name, bps in zip(own, most_installed_bps(tuple(own.values()), share_bps), strict=True):
            most[name] = max(bps, most.get(name, 0))
    return most


def _above(plan: Plan, weigh: Weigh | None, share: float, margin_bps: float) -> Iterator[Overload]:
    """The overloads when reservations count as `weigh` says.

    Load rises only when a demand starts, so those moments cover every interval.
    """
    load, reported = TableLoad(plan, weigh), set[tuple[int, int]]()
    for time, ending, starting in _changes_over_time(plan):
        load.add(ending, -1)
        cells = [
            (table, row, bps)
            for row in load.add(starting, 1)
            for table, bps in load.amounts[row].above(
                load.capacity_bps[row] * share + margin_bps, len(plan.down_by_table)
            )
        ]
        for table, row, bps in sorted(cells):
            if (table, row) not in reported:
                reported.add((table, row))
                yield Overload(load.hops[row], table, bps, load.capacity_bps[row], time)


def peak_utilisation(plan: Plan) -> float:
    """For a merged plan: the most that reserved traffic ever takes of a link's direction, with nothing down."""
    traffic_bps, peak, links = defaultdict[Hop, float](float), 0.0, plan.network.link_by_name
    for _, ending, starting in _changes_over_time(plan):
        for key, sign in (*((key, -1) for key in ending), *((key, 1) for key in starting)):
            entering = entering_rates(plan, key, NORMAL, frozenset()).values()
            for name, bps in (each for rates in entering for each in rates.reserved_bps.items()):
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
