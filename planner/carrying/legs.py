"""The legs of carried pairs, which schemes share capacity among, and each pair's grant from those of its legs.

A leg is the part of a pair that enters at one home while nothing is down. With one home, it is the whole pair.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from wanloom.model.demand import Demand
from wanloom.model.plan import PairKey, pair_keys
from wanloom.planner.paths.ends import NOTHING_DOWN, Ends
from wanloom.planner.paths.graph import Route
from wanloom.planner.paths.topology import Amounts, Reservations, Topology, reverse
from wanloom.planner.placement.pair_space import needed_bps
from wanloom.planner.state.crossings import Crossings

_FINE = 720_720  # Any number of homes that a site may have divides it.


class Leg(NamedTuple):
    """One leg, which asks for `share` of its pair's bandwidth. One with a `route` may take no other.

    A leg that `is_standby` is from a home at which nothing enters until others are down.
    """

    ends: Ends
    bps: int
    share: float
    route: Route | None = None
    is_standby: bool = False


class CarriedPair(NamedTuple):
    """A pair as a scheme sees it: its ends, its request, the periods in which it holds, and its legs."""

    ends: Ends
    bps: int
    periods: range
    legs: tuple[Leg, ...]


class LegKey(NamedTuple):
    """The identity of a leg: its pair, and its index in that pair."""

    pair: PairKey
    leg: int


class Grant(NamedTuple):
    """The bandwidth that a leg or pair may send, and its reservations, which add up to at least that."""

    bps: int
    reserved: Reservations


Grants = dict[LegKey, Grant]
Pairs = Mapping[PairKey, CarriedPair]
NOTHING = Grant(0, ())


def carried_pairs(topology: Topology, demand: Demand, periods: range) -> dict[PairKey, CarriedPair]:
    """The pairs of a demand, with the legs that they have while nothing is down."""
    pairs = zip(pair_keys(demand), topology.every_ends(demand), map(needed_bps, demand.pairs), strict=True)
    return {key: CarriedPair(ends, bps, periods, _normal_legs(ends, bps)) for key, ends, bps in pairs}


def pairs_from_every_home(topology: Topology, demand: Demand, periods: range) -> dict[PairKey, CarriedPair]:
    """The pairs of a demand with a leg from each home, for paths that others choose."""
    found = {}
    for key, pair in zip(pair_keys(demand), demand.pairs, strict=True):
        ends, bps = topology.ends(pair), needed_bps(pair)
        normal = {leg.ends: leg for leg in _normal_legs(ends, bps)}
        legs = (normal.get(each, Leg(each, bps, 1, is_standby=True)) for each in ends.from_each_home)
        found[key] = CarriedPair(ends, bps, periods, tuple(legs))
    return found


def _normal_legs(ends: Ends, bps: int) -> tuple[Leg, ...]:
    both = zip(ends.legs(NOTHING_DOWN, bps), ends.legs(NOTHING_DOWN, _FINE), strict=True)
    return tuple(Leg(leg, part_bps, parts / _FINE) for (leg, part_bps), (_, parts) in both)


def with_entry_limits(topology: Topology, pairs: Pairs, room_bps: Amounts) -> Amounts:
    """The room, in which the arc out of each home has no more than its share of what the entry arc has."""
    shares, counts = defaultdict[tuple[int, int], float](float), defaultdict[tuple[int, int], int](int)
    for pair in pairs.values():
        for leg in pair.legs if (entry := topology.entry_arc(pair.ends)) is not None else ():
            arcs = topology.arcs_of([leg.ends.src])[0], entry or 0
            shares[arcs] = max(shares[arcs], sum(each.share for each in pair.legs if each.ends.src == leg.ends.src))
            counts[arcs] += leg.share < 1  # Such a leg was rounded up.
    limited = room_bps.copy()
    for (arc, entry), share in shares.items():
        part_bps = np.ceil(room_bps[:, entry] * share).astype(np.int64) + counts[arc, entry] * (room_bps[:, entry] > 0)
        limited[:, arc] = np.minimum(room_bps[:, arc], part_bps)
    return limited


def within_entries(
    topology: Topology, wanted: Sequence[tuple[Ends, range, int]], room_bps: Amounts
) -> tuple[list[int], Amounts]:
    """The bandwidths of pairs, less in proportion where a home can't take them all, and their load on entry arcs."""
    given_bps = [bps for *_, bps in wanted]
    arcs = {index: arc for index, (ends, *_) in enumerate(wanted) if (arc := topology.entry_arc(ends)) is not None}
    if not arcs:
        return given_bps, np.zeros_like(room_bps)
    crossings = Crossings([(wanted[index][1], (arc,)) for index, arc in arcs.items()], room_bps.shape)
    fitted_bps = crossings.fitted(np.array([given_bps[index] for index in arcs], dtype=np.int64), room_bps)
    for index, bps in zip(arcs, fitted_bps.tolist(), strict=True):
        given_bps[index] = bps
    return given_bps, crossings.whole_load(fitted_bps)


def pair_grants(
    topology: Topology, demands: Sequence[Demand], pairs: Pairs, grants: Grants, room_bps: Amounts, *, may_trim: bool
) -> dict[PairKey, Grant]:
    """The grant of each pair that has any: what its weakest leg allows, and its homes take in.

    With `may_trim`, its other legs give up what it can't use.
    """
    by_pair = {
        key: [grants.get(LegKey(key, index), NOTHING) for index in range(len(pair.legs))] for key, pair in pairs.items()
    }
    mirrors = [ways for demand in demands for ways in _mirrors(demand) if ways[0] in pairs]
    for there, back in mirrors:
        common = {route for each in by_pair[there] for route, _ in each.reserved}
        common &= {reverse(route) for each in by_pair[back] for route, _ in each.reserved}
        by_pair[there] = [_only_on(common, each) for each in by_pair[there]]
        by_pair[back] = [_only_on(set(map(reverse, common)), each) for each in by_pair[back]]
    wanted = [(pair.ends, pair.periods, _weakest_bps(pair, by_pair[key])) for key, pair in pairs.items()]
    bps_by_pair = dict(zip(pairs, within_entries(topology, wanted, room_bps)[0], strict=True))
    for ways in (each for each in mirrors if not all(map(bps_by_pair.get, each))):
        bps_by_pair |= dict.fromkeys(ways, 0)
    return {
        key: Grant(bps, tuple(_joined(pairs[key], by_pair[key], bps, may_trim=may_trim)))
        for key, bps in bps_by_pair.items()
        if bps
    }


def _mirrors(demand: Demand) -> list[tuple[PairKey, PairKey]]:
    return [(PairKey(demand.id, there), PairKey(demand.id, back)) for back, there in demand.mirrors.items()]


def _only_on(routes: set[Route], grant: Grant) -> Grant:
    reserved = tuple(each for each in grant.reserved if each[0] in routes)
    return Grant(min(grant.bps, sum(bps for _, bps in reserved)), reserved)


def _weakest_bps(pair: CarriedPair, grants: Sequence[Grant]) -> int:
    """The most that every leg carries its part of. A pair that may not be split must fit on a standby too."""
    legs = zip(pair.legs, grants, strict=True)
    counted = ((leg, own) for leg, own in legs if not leg.is_standby or (pair.ends.is_whole and own.reserved))
    return min(own.bps * pair.bps // leg.bps for leg, own in counted)


def _joined(pair: CarriedPair, grants: Sequence[Grant], bps: int, *, may_trim: bool) -> Iterator[tuple[Route, int]]:
    for leg, own in zip(pair.legs, grants, strict=True):
        used_bps = -(-bps * leg.bps // pair.bps)
        for route, part in own.reserved:
            yield route, -(-part * used_bps // own.bps) if may_trim and used_bps < own.bps else part
