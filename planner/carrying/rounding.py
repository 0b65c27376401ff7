"""The repair of grants that rounding left just short of their request.

Schemes work in fractions, and reservations are whole bits a second.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from wanloom.model.plan import BANDWIDTH_TOLERANCE
from wanloom.planner.carrying.allocator import AllocationProblem
from wanloom.planner.carrying.legs import Grant, Grants, LegKey
from wanloom.planner.paths.graph import Route

_MAX_ENUMERATED = 8
_MAX_CHAIN = 2
_BPS_LOST_BY_A_TUNNEL = 3  # It is rounded once from the scheme's rate, and again where a link is full.


def made_whole(traffic: AllocationProblem, grants: Grants) -> Grants:
    """The grants, with each that falls short only by rounding raised to its request, and reservations to match.

    The few bits come from free room, or else from another leg on the link.
    """
    rounding = _Rounding(traffic, grants)
    for key in grants:
        rounding.make_whole(key)
    return {key: Grant(rounding.granted_bps[key], tuple(own.items())) for key, own in rounding.reserved.items()}


class _Rounding:
    def __init__(self, traffic: AllocationProblem, grants: Grants) -> None:
        self.granted_bps = {key: grant.bps for key, grant in grants.items()}
        self.reserved = {key: dict(grant.reserved) for key, grant in grants.items()}
        pairs = {key: traffic.pairs[key.pair] for key in grants}
        self._asked_bps = {key: pair.legs[key.leg].bps for key, pair in pairs.items()}
        self._periods = {key: slice(pair.periods.start, pair.periods.stop) for key, pair in pairs.items()}
        self._free_bps = traffic.room_bps.copy()
        self._is_whole = {key: self.granted_bps[key] >= self._least_whole_bps(key) for key in grants}
        self._uses_by_arc: dict[int, list[tuple[LegKey, Route]]] = defaultdict(list)
        for key in sorted(grants, key=self._is_whole.__getitem__):
            for route, bps in self.reserved[key].items():
                self._free_bps[self._periods[key], route] -= bps
                for arc in route:
                    self._uses_by_arc[arc].append((key, route))
        self._journal: list[tuple[LegKey, Route, int]] = []

    def _least_whole_bps(self, key: LegKey) -> float:
        """The lowest rate that only rounding can be keeping from the leg's request."""
        asked_bps = self._asked_bps[key]
        return max(asked_bps * (1 - BANDWIDTH_TOLERANCE) - _BPS_LOST_BY_A_TUNNEL * len(self.reserved[key]), 1)

    def make_whole(self, key: LegKey) -> None:
        """Top up every set of the leg's tunnels that all but serves it, so that it survives what it was meant to."""
        if self._is_whole[key]:
            own, least_bps = self.reserved[key], self._least_whole_bps(key)
            sets = [(routes, sum(map(own.__getitem__, routes))) for routes in _subsets(list(own))]
            failed = [bps for routes, bps in sets if bps >= least_bps and not self._serve(key, routes, (key,))]
            if all(bps < self.granted_bps[key] for bps in failed):
                self.granted_bps[key] = self._asked_bps[key]

    def _serve(self, key: LegKey, routes: Sequence[Route], waiting: tuple[LegKey, ...], full_arc: int = -1) -> bool:
        """Make these routes add up to the request. The legs that are `waiting` for that give nothing up."""
        periods, bps = self._periods[key], self._asked_bps[key] - sum(map(self.reserved[key].__getitem__, routes))
        if bps <= 0:
            return True
        usable = (route for route in routes if full_arc not in route)
        for route in sorted(usable, key=lambda each: -self._free_bps[periods, each].min()):
            mark = len(self._journal)
            self._change(key, route, bps)
            overfull = np.argwhere(self._free_bps[periods, route] < 0).tolist()
            if all(self._clear(periods.start + period, route[index], waiting) for period, index in overfull):
                return True
            self._roll_back(mark)
        return False

    def _clear(self, period: int, arc: int, waiting: tuple[LegKey, ...]) -> bool:
        """Make an overfull arc fit in one period, and say whether it does.

        A leg that is well short of its request gives way. Failing that, a whole one shifts to other tunnels.
        """
        for donor, route in self._uses_by_arc[arc]:
            if (bps := -int(self._free_bps[period, arc])) <= 0:
                break
            own, periods, mark = self.reserved[donor], self._periods[donor], len(self._journal)
            if (
                donor in waiting
                or bps >= min(own[route], self.granted_bps[donor])
                or not periods.start <= period < periods.stop
            ):
                continue
            if not self._is_whole[donor]:
                self._change(donor, route, -bps)
            elif len(own) > 1 and len(waiting) < _MAX_CHAIN:
                least_bps = self._least_whole_bps(donor)
                serving = [
                    each
                    for each in _subsets(list(own))
                    if route in each and sum(map(own.__getitem__, each)) >= least_bps
                ]
                self._change(donor, route, -bps)
                if not all(self._serve(donor, each, (*waiting, donor), arc) for each in serving):
                    self._roll_back(mark)
        return bool(self._free_bps[period, arc] >= 0)

    def _change(self, key: LegKey, route: Route, bps: int) -> None:
        self.reserved[key][route] += bps
        self._free_bps[self._periods[key], route] -= bps
        self.granted_bps[key] += 0 if self._is_whole[key] else bps
        self._journal.append((key, route, bps))

    def _roll_back(self, mark: int) -> None:
        for key, route, bps in self._journal[mark:]:
            self._change(key, route, -bps)
        del self._journal[mark:]


def _subsets(routes: list[Route]) -> Iterator[tuple[Route, ...]]:
    """The subsets of the routes, smallest first. Of many routes, only those that lack at most two."""
    least = 1 if len(routes) <= _MAX_ENUMERATED else len(routes) - 2
    return itertools.chain(*(itertools.combinations(routes, count) for count in range(least, len(routes) + 1)))
