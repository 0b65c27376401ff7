"""Splits with enough to spare that they survive failures by themselves, from a linear program."""

from collections import Counter
from collections.abc import Iterator, Sequence

from wanloom.model.slots import SLOTS, down_to_slots
from wanloom.planner.compute.solver import LinearProgram
from wanloom.planner.paths.graph import Route
from wanloom.planner.paths.topology import Reservations, Topology
from wanloom.planner.paths.tunnels import likeliest_outages
from wanloom.planner.placement.splitting import MAX_PIECES, SplitInput, pieces, rounded_up, suits_slots
from wanloom.planner.state.loss_model import LossModel
from wanloom.vectors import least_at, total_at

_LARGE = 0.15  # Of a link.
_NEGLIGIBLE = 1e-3  # Of an allowance.
_MAX_OUTAGES_SURVIVED = 16
_MENDED_BY_TABLES = 0.99  # At best, of an outage that the normal reservations don't survive.


def is_worth_protecting(topology: Topology, split: Reservations, bandwidth_bps: int) -> bool:
    """Whether the slow `protected_splits` pays: for a pair that is large for its links, and has few ways to fail."""
    arcs = [arc for route, _ in split for arc in route if arc < topology.link_arcs]
    return len(arcs) <= _MAX_OUTAGES_SURVIVED and bandwidth_bps >= _LARGE * int(topology.capacity_bps.take(arcs).min())


def protected_splits(
    loss_model: LossModel, space: SplitInput, routes: list[Route], allowance: float, *, may_add_routes: bool
) -> Iterator[Reservations]:
    """Normal reservations that survive one more outage at a time, likeliest first."""
    topology = loss_model.topology
    unmended = 1 - _MENDED_BY_TABLES if loss_model.cuts.count > 1 else 1
    survived, fatal = [0], set[int]()
    split = _cheapest_split(topology, space, routes, survived)
    while split and len(survived) <= _MAX_OUTAGES_SURVIVED and len(split) <= MAX_PIECES:
        yield split
        for failed, probability in likeliest_outages(topology, split, space.bandwidth_bps, allowance * _NEGLIGIBLE):
            if failed in fatal:
                continue
            if may_add_routes:
                prices = topology.without(space.prices, topology.risks.links_down(failed))
                routes = list(dict.fromkeys([*routes, *dict(pieces(topology, space.at(prices)))]))
            if stronger := _cheapest_split(topology, space, routes, [*survived, failed]):
                split = stronger
                survived.append(failed)
                break
            fatal.add(failed)
            if len(fatal) > _MAX_OUTAGES_SURVIVED or probability * unmended > allowance:
                return
        else:
            return


def _cheapest_split(
    topology: Topology, space: SplitInput, routes: Sequence[Route], outages: Sequence[int]
) -> Reservations:
    """The cheapest reservations that fit, and leave the whole bandwidth when any one of `outages` happens.

    Each outage is a set of risks. Where the split doesn't fit the slots, it is found anew with room to round it up.
    """
    split = _solve_split(topology, space, routes, outages)
    if suits_slots(split, bps := space.bandwidth_bps):
        return split
    free_bps = space.free_bps[:]
    for arc, users in Counter(arc for route in routes for arc in route).items():
        free_bps[arc] = down_to_slots(max(0, free_bps[arc]), bps) - (users - 1) * (bps // SLOTS + 1)
    return rounded_up(
        _solve_split(topology, SplitInput(space.ends, space.prices, free_bps, bps), routes, outages) or split, bps
    )


def _solve_split(
    topology: Topology, space: SplitInput, routes: Sequence[Route], outages: Sequence[int]
) -> Reservations:
    """The cheapest split that survives each outage, by an LP whose columns are shares of the bandwidth."""
    prices, free_bps, bps = space.prices, space.free_bps, space.bandwidth_bps
    room = {route: least for route in routes if (least := least_at(free_bps, route)) > 0}
    routes, masks = list(room), [topology.risks_of(route) for route in room]
    survivors = [[index for index, mask in enumerate(masks) if not mask & failed] for failed in outages]
    if any(sum(room[routes[index]] for index in live) < bps for live in survivors):
        return ()
    program = LinearProgram()
    costs = [total_at(prices, route) for route in routes]
    for cost in costs:
        program.add_column(cost / min(costs))
    for live in survivors:
        program.add_row(((index, 1) for index in live), lower=1)
    users_by_arc: dict[int, list[int]] = {}
    for index, route in enumerate(routes):
        for arc in route:
            users_by_arc.setdefault(arc, []).append(index)
    for arc, users in users_by_arc.items():
        if free_bps[arc] < bps * len(users):
            program.add_row(((index, 1) for index in users), upper=free_bps[arc] / bps)
    if (shares := program.solve().values) is None:
        return ()
    return tuple((route, part) for route, part in zip(routes, whole_bps(shares, survivors, bps), strict=True) if part)


def whole_bps(shares: Sequence[float], serving_sets: Sequence[Sequence[int]], bandwidth_bps: int) -> list[int]:
    """Round a solver's shares to whole bits a second, so that each serving set still adds up to the bandwidth."""
    exact = [max(0.0, min(1.0, share)) * bandwidth_bps for share in shares]
    rounded = [round(bps) for bps in exact]
    for members in serving_sets:
        if (missing := bandwidth_bps - sum(rounded[index] for index in members)) > 0:
            rounded[max(members, key=lambda index: (rounded[index] > 0, exact[index] - rounded[index]))] += missing
    return rounded
