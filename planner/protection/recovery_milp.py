"""BATE's recovery MILP (its equation 12) for one failover table."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from wanloom.planner.compute.deadline import Deadline
from wanloom.planner.compute.solver import LinearProgram
from wanloom.planner.paths.ends import Ends
from wanloom.planner.paths.graph import Route
from wanloom.planner.placement.protected_splits import whole_bps
from wanloom.planner.protection.claims import ByPair, Shortfall
from wanloom.planner.protection.table_room import TableRoom

TIME_LIMIT_S = 10
"""The solver's time limit for one table."""
GAP = 1e-3
_UNPRICED_VALUE = 1e-3  # Of the average refund, for the average bandwidth.


def choose_optimally(
    room: TableRoom, shortfalls: Sequence[Shortfall], greedy: Mapping[int, ByPair], deadline: Deadline
) -> tuple[dict[int, ByPair], bool]:
    """Choose by a MILP which claims to serve in one table, so as to save the most refunds.

    Maximise sum(refund[d] * served[d]), where each leg's shares add up to served[d], and no arc is overfull.

    A pair's tunnels are its own, its candidates, and those that `greedy` found for any pair with its ends. Gives the
    reservations of the served claims, and whether they are proven optimal.
    """
    program, claims = LinearProgram(), {index: room.claims[index] for index, _ in shortfalls}
    found_by_ends = defaultdict[Ends, list[Route]](list)
    for index, claim in claims.items():
        for want, reservations in zip(claim.wants, greedy[index], strict=True):
            for leg in room.legs(want):
                found_by_ends[leg.ends] += (
                    route for route, _ in reservations if room.topology.is_from(leg.ends, route)
                )
    average_refund = sum(claim.refund for claim in claims.values()) / len(claims)
    bps_by_claim = {index: sum(want.bps for want in claim.wants) for index, claim in claims.items()}
    per_bps = (_UNPRICED_VALUE if average_refund else 1) * len(claims) / sum(bps_by_claim.values())
    served, shares = {}, defaultdict[int, list[dict[Route, int]]](list)
    terms_by_cell, free_bps = defaultdict(list), room.free_bps()
    for index, claim in claims.items():
        value = claim.refund / average_refund if claim.refund else per_bps * bps_by_claim[index]
        served[index] = program.add_column(-value, most=1)
        for want in (leg for each in claim.wants for leg in room.legs(each)):
            routes = dict.fromkeys([*want.routes, *found_by_ends[want.ends]])
            own = {route: program.add_column(0) for route in routes if free_bps[claim.periods, route].all()}
            program.add_row([(served[index], -1), *((column, 1) for column in own.values())], lower=0, upper=0)
            shares[index].append(own)
            for period in range(claim.periods.start, claim.periods.stop):
                for route, column in own.items():
                    for arc in route:
                        terms_by_cell[period, arc].append((column, want.bps / free_bps[period, arc]))
    for terms in terms_by_cell.values():
        program.add_row(terms, upper=1)
    solution = program.solve(whole=served.values(), time_limit_s=min(TIME_LIMIT_S, deadline.left_s), gap=GAP)
    chosen = {}
    for index, claim in claims.items():
        if (values := solution.values) and values[served[index]] > 0.5 and all(shares[index]):
            by_pair, by_leg = [list[tuple[Route, int]]() for _ in claim.wants], iter(shares[index])
            for found, want in zip(by_pair, claim.wants, strict=True):
                for leg, own in zip(room.legs(want), by_leg, strict=False):
                    parts = whole_bps([values[column] for column in own.values()], [range(len(own))], leg.bps)
                    found += ((route, part) for route, part in zip(own, parts, strict=True) if part)
            chosen[index] = tuple(map(tuple, by_pair))
    return chosen, solution.is_proven
