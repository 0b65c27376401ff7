"""B4's greedy filling: all rates rise together, each flow on its shortest path that is not yet full."""

from collections import defaultdict

import numpy as np

from wanloom.planner.carrying.allocator import AllocationProblem, Allocator, Paths
from wanloom.planner.carrying.legs import Grants
from wanloom.planner.paths.graph import Route
from wanloom.planner.state.crossings import Crossings

_FULL = 1e-9  # Of a link's room.


class B4(Allocator):
    """B4's allocator, which raises all rates together.

    A flow stops when it has its request, or has filled `paths` tunnels. Splits are not rounded to quarters.
    """

    paths: Paths = 4

    def allocate(self, traffic: AllocationProblem) -> Grants:
        flows, free_bps, level = traffic.flows, traffic.room_bps.astype(np.float64), 0.0
        rates: list[dict[Route, float]] = [defaultdict(float) for _ in flows]
        current: dict[int, Route] = dict.fromkeys(range(len(flows)), ())
        while current and not traffic.deadline.stops_work():
            has_room, rising = free_bps > _FULL * traffic.room_bps, traffic.above(level)
            for index, route in list(current.items()):
                flow = flows[index]
                is_usable = has_room[flow.span].min(0)
                if rising[index] and route and is_usable.take(route).all():
                    continue
                del current[index]
                may_go_on = rising[index] and len(rates[index]) < self.paths
                if may_go_on and (following := traffic.route_within(flow, is_usable)):
                    current[index] = following
            stopped = {flow.twin for index, flow in enumerate(flows) if index not in current}
            current = {index: route for index, route in current.items() if flows[index].twin not in stopped}
            members = list(current)
            crossings = Crossings([(flows[index].periods, route) for index, route in current.items()], free_bps.shape)
            start_bps = reached_bps = traffic.at_levels(np.full(len(flows), level))[members]
            # A pair that reaches its request takes less than this step allows for, so a link may need several to fill.
            while (slope := crossings.load(traffic.above(level)[members])).any():
                level += (step := (free_bps[slope > 0] / slope[slope > 0]).min())
                higher_bps = traffic.at_levels(np.full(len(flows), level))[members]
                free_bps -= crossings.load(higher_bps - reached_bps)
                reached_bps = higher_bps
                if (free_bps <= _FULL * traffic.room_bps)[slope > 0].any() or level == level + step:
                    free_bps.flat[np.where(slope > 0, free_bps / np.maximum(traffic.room_bps, 1), np.inf).argmin()] = 0
                    break
            for (index, route), bps in zip(current.items(), (reached_bps - start_bps).tolist(), strict=True):
                rates[index][route] += bps
        return traffic.shared_out(rates, equally=True)
