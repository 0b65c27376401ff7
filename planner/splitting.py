"""Normal reservations on several tunnels at once, for a pair that no single tunnel can carry or protect."""

from collections.abc import Sequence

import numpy as np

from wanloom.planner.ledger import Ledger, Placement, Reservations
from wanloom.planner.solver import LinearProgram
from wanloom.planner.topology import Route, Weights


def cheapest_split(
    ledger: Ledger, routes: Sequence[Route], prices: Weights, bandwidth_bps: int, outages: Sequence[int]
) -> Reservations | None:
    """The cheapest reservations that fit, and leave the whole bandwidth when any one of `outages` happens.

    Each outage is a set of risks. Columns are shares of the bandwidth.
    """
    room = {route: bps for route in routes if (bps := ledger.room_bps(route)) > 0}
    routes = list(room)
    survivors = [[index for index, route in enumerate(routes) if not route.risks & failed] for failed in outages]
    if any(sum(room[routes[index]] for index in live) < bandwidth_bps for live in survivors):
        return None
    program = LinearProgram()
    costs = [sum(prices[arc] for arc in route.arcs) for route in routes]
    for cost in costs:
        program.add_column(cost / min(costs))
    for live in survivors:
        program.add_row(((index, 1) for index in live), lower=1)
    _limit_link_load(program, ledger, routes, bandwidth_bps)
    shares = program.solve().values
    if shares is None:
        return None
    reservations = {
        route: bps for route, bps in zip(routes, whole_bps(shares, survivors, bandwidth_bps), strict=True) if bps
    }
    if not ledger.exchange([], [Placement(reservations)]):
        return None
    ledger.release([Placement(reservations)])
    return reservations


def _limit_link_load(program: LinearProgram, ledger: Ledger, routes: Sequence[Route], bandwidth_bps: int) -> None:
    """For each arc and table: sum(share[r] for live routes r over the arc) * bandwidth <= free[arc, table]."""
    users_by_arc: dict[int, list[int]] = {}
    for index, route in enumerate(routes):
        for arc in route.arcs:
            users_by_arc.setdefault(arc, []).append(index)
    least_by_users: dict[tuple[int, ...], int] = {}
    for arc, users in users_by_arc.items():
        free = ledger.free_bps[arc]
        for table in np.flatnonzero(free < bandwidth_bps * len(users)):
            live = tuple(index for index in users if ledger.alive(routes[index])[table])
            least_by_users[live] = min(int(free[table]), least_by_users.get(live, int(free[table])))
    for live, free_bps in least_by_users.items():
        program.add_row(((index, 1) for index in live), upper=free_bps / bandwidth_bps)


def whole_bps(shares: Sequence[float], serving_sets: Sequence[Sequence[int]], bandwidth_bps: int) -> list[int]:
    """Round a solver's shares to whole bits a second, so that each serving set still adds up to the bandwidth."""
    exact = [max(0.0, min(1.0, share)) * bandwidth_bps for share in shares]
    rounded = [round(bps) for bps in exact]
    for members in serving_sets:
        if (missing := bandwidth_bps - sum(rounded[index] for index in members)) > 0:
            rounded[max(members, key=lambda index: (rounded[index] > 0, exact[index] - rounded[index]))] += missing
    return rounded
