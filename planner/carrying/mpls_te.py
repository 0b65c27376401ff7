"""MPLS traffic engineering: each path is signalled in turn on the shortest way that has room (CSPF), and stays."""

from collections import Counter

from wanloom.planner.carrying.allocator import AllocationProblem, Allocator, Paths
from wanloom.planner.carrying.legs import Grant, Grants, LegKey
from wanloom.planner.paths.graph import Route
from wanloom.planner.paths.topology import Amounts


class MplsTe(Allocator):
    """The allocator of MPLS-TE with constrained shortest paths (CSPF).

    A pair has `lsps` equal label-switched paths from each home that it enters at, in file order. One that finds no room
    is not carried, nor are its fellows from the other homes.
    """

    lsps: Paths = 4

    def allocate(self, traffic: AllocationProblem) -> Grants:
        free_bps, grants = traffic.room_bps.copy(), Grants()
        for legs in map(traffic.legs_of, traffic.pairs):
            if all(key in traffic.flow_by_key for key in legs) and not traffic.deadline.stops_work():
                reserved = {key: Counter[Route]() for key in legs}
                for number in range(self.lsps):
                    sizes_bps = {key: bps for key, leg in legs.items() if (bps := (leg.bps + number) // self.lsps)}
                    for key, route in _signalled(traffic, sizes_bps, free_bps).items():
                        reserved[key][route] += sizes_bps[key]
                grants |= {key: Grant(own.total(), tuple(own.items())) for key, own in reserved.items()}
        return grants


def _signalled(traffic: AllocationProblem, sizes_bps: dict[LegKey, int], free_bps: Amounts) -> dict[LegKey, Route]:
    """A path for each of a pair's legs, taken from what is free, or else none at all."""
    found: dict[LegKey, Route] = {}
    for key, bps in sizes_bps.items():
        flow = traffic.flow_by_key[key]
        if not (route := traffic.route_within(flow, free_bps[flow.span].min(0) >= bps)):
            for other, taken in found.items():
                free_bps[flow.span, taken] += sizes_bps[other]
            return {}
        free_bps[flow.span, route] -= bps
        found[key] = route
    return found
