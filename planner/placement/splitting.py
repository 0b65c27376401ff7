"""Reservations on several tunnels at once, for a pair that no single tunnel can carry."""

from collections.abc import Callable, Sequence, Set
from typing import Final

from librt.vecs import vec
from mypy_extensions import i64

from wanloom.model.slots import down_to_slots, in_whole_slots, is_installable, up_to_slots
from wanloom.planner.paths.ends import Ends
from wanloom.planner.paths.graph import BLOCKED, Route, blocked_below
from wanloom.planner.paths.topology import Reservations, Topology
from wanloom.vectors import add_at, least_at, total_at

MAX_PIECES: Final = 8
_PIECES_FOR_ROUNDING: Final = 2
_SMALLEST_PIECE: Final = 1 / 32

_Rounding = Callable[[int, int], int]
"""A function from an amount, and the pair's bandwidth, to the amount to reserve."""


class SplitInput:
    """The input of a split: a pair's ends and bandwidth, and the price and free capacity of each arc."""

    def __init__(self, ends: Ends, prices: vec[float], free_bps: vec[i64], bandwidth_bps: int) -> None:
        self.ends = ends
        self.prices = prices
        self.free_bps = free_bps
        self.bandwidth_bps = bandwidth_bps

    def at(self, prices: vec[float]) -> "SplitInput":
        return SplitInput(self.ends, prices, self.free_bps, self.bandwidth_bps)


def suits_slots(reservations: Reservations, bandwidth_bps: int) -> bool:
    """Whether a switch can make this split. It always can if each tunnel has the whole bandwidth."""
    sizes_bps = [bps for _, bps in reservations]
    return all(bps >= bandwidth_bps for bps in sizes_bps) or is_installable(sizes_bps, bandwidth_bps)


def rounded_down(reservations: Reservations, bandwidth_bps: int) -> Reservations:
    """A split that fits the slots, with no more on any route."""
    less = [(route, down_to_slots(bps, bandwidth_bps)) for route, bps in reservations]
    return tuple([each for each in less if each[1]])


def rounded_up(reservations: Reservations, bandwidth_bps: int) -> Reservations:
    """The same split if it fits the slots, and else one that does, with no less on any route."""
    if suits_slots(reservations, bandwidth_bps):
        return reservations
    return tuple([(route, up_to_slots(bps, bandwidth_bps)) for route, bps in reservations])


def pieces(
    topology: Topology, space: SplitInput, among: Sequence[Route] | None = None, kept: Reservations = ()
) -> Reservations:
    """Cheap routes that fit, and with those that are `kept` carry the pair: one, if one can. Nothing, if they can't.

    `space` is what `kept` leaves. They shrink a little, where a switch could not make the split otherwise.
    """
    found = _pieces(topology, space, among, kept, _unrounded, _unrounded, MAX_PIECES)
    if suits_slots(found, space.bandwidth_bps):
        return found
    # Whole slots add up to just the bandwidth. The last way uses the 1% above them, and may reserve a little more.
    roundings: list[tuple[_Rounding, _Rounding]] = [(in_whole_slots, _unrounded), (down_to_slots, up_to_slots)]
    for down, up in roundings:
        found = _pieces(topology, space, among, kept, down, up, MAX_PIECES + _PIECES_FOR_ROUNDING)
        if found and suits_slots(found, space.bandwidth_bps):
            return found
    return ()


def pieces_by_leg(
    topology: Topology,
    space: SplitInput,
    down: Set[str],
    among: Callable[[Ends], Sequence[Route] | None],
    kept: Reservations = (),
) -> Reservations:
    """`pieces` for each leg that a pair has in this state, on the routes that `among` gives for it, or None for any."""
    found: Reservations = ()
    free_bps = space.free_bps[:]
    for leg, bps in space.ends.legs(down, space.bandwidth_bps):
        own = whole = tuple([each for each in kept if topology.is_from(leg, each[0])])
        if space.ends.is_whole:
            route = cheapest_of(topology, leg, blocked_below(space.prices, free_bps, bps), among(leg))
            whole = own or (((route, bps),) if route else ())
        elif space.ends.near is None or sum([part for _, part in own]) < bps:
            whole = pieces(topology, SplitInput(leg, space.prices, free_bps, bps), among(leg), own)
        if not whole:
            return ()
        for taken, part in whole:
            add_at(free_bps, taken, -part)
        for held, part in own:
            add_at(free_bps, held, part)
        found += whole
    return found


def fits_but_for_slots(topology: Topology, space: SplitInput) -> bool:
    """Whether the space holds the pair, but only in a split that no switch can make."""
    exact = _pieces(topology, space, None, (), _unrounded, _unrounded, MAX_PIECES)
    return not suits_slots(exact, space.bandwidth_bps) and not pieces(topology, space)


def _unrounded(bps: int, bandwidth_bps: int) -> int:
    return bps


def _pieces(
    topology: Topology,
    space: SplitInput,
    among: Sequence[Route] | None,
    kept: Reservations,
    down: _Rounding,
    up: _Rounding,
    most_pieces: int,
) -> Reservations:
    """A greedy split over the cheapest routes that have room.

    `down` rounds what a route has room for, and `up` what is still wanted.
    """
    free_bps, bandwidth_bps, added = space.free_bps[:], space.bandwidth_bps, 0
    found = {route: down(bps, bandwidth_bps) for route, bps in kept}
    for route, bps in kept:
        add_at(free_bps, route, bps - found[route])
    wanted_bps = least_bps = bandwidth_bps - sum(found.values())
    smallest_bps = max(1, int(wanted_bps * _SMALLEST_PIECE))
    while wanted_bps > 0:
        way = cheapest_of(
            topology, space.ends, blocked_below(space.prices, free_bps, up(least_bps, bandwidth_bps)), among
        )
        if way and (added := added + 1) <= most_pieces:
            room_bps, bps = int(least_at(free_bps, way)), up(wanted_bps, bandwidth_bps)
            bps = bps if bps <= room_bps else down(room_bps, bandwidth_bps)
            found[way] = found.get(way, 0) + bps
            add_at(free_bps, way, -bps)
            wanted_bps = max(0, wanted_bps - bps)
            least_bps = min(least_bps, wanted_bps)
        elif least_bps > smallest_bps:
            least_bps = smallest_bps
        else:
            return ()
    return tuple([(route, bps) for route, bps in found.items() if bps > 0])


def cheapest_of(topology: Topology, ends: Ends, weights: vec[float], among: Sequence[Route] | None) -> Route | None:
    """The cheapest of these routes, or with None of all."""
    if among is None:
        return topology.cheapest(ends, weights)
    usable = [(cost, route) for route in among if (cost := total_at(weights, route)) < BLOCKED]
    return min(usable)[1] if usable else None


def folded(bps_by_arc: vec[i64], there_bps: int, back_bps: int) -> vec[i64]:
    """What the way there can have of each arc, if the way back needs its part of the opposite one."""
    found, ratio = bps_by_arc[:], there_bps / back_bps
    for arc in range(len(found)):
        if (opposite := float(bps_by_arc[arc ^ 1]) * ratio) < float(found[arc]):
            found[arc] = int(max(opposite, 0.0))
    return found
