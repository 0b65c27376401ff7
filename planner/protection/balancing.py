"""Fast-reroute backups by Sentinel's objective: the least highest utilisation, until a failover table takes over.

Until then the weights are fixed. So each backup starts as the shortest, and the largest on the busiest link is moved
for as long as that helps.
"""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from wanloom.executor import Executor
from wanloom.model.certificates.availability import Vector
from wanloom.planner.paths.backups import (
    SHARED_RISK_PENALTY,
    STEPS_PER_BACKUP,
    ProtectedHop,
    can_have_backup,
    detour,
    lengths_around,
    rests,
)
from wanloom.planner.paths.ends import Ends
from wanloom.planner.paths.graph import BLOCKED, Route
from wanloom.planner.paths.topology import Topology

_MAX_SEARCHES = 24  # For one link.
_WORTHWHILE = 0.995  # A longer backup must take at least this much off the highest utilisation.
_COST_OF_THE_BUSIEST = 4.0  # In average links.


class _Diversion(NamedTuple):
    """The traffic that each backup of a link takes, and the ways that this no longer goes."""

    bps_by_rest: dict[ProtectedHop, float]
    bps_by_remainder: dict[Route, float]


def balanced_backups(
    topology: Topology, traffic_bps: Mapping[tuple[Ends, Route], float], executor: Executor
) -> dict[ProtectedHop, Route | None]:
    """A backup for each hop of the normal traffic, chosen to keep the highest utilisation low."""
    load_bps = [0.0] * len(topology.hops)
    failures: dict[int, _Diversion] = defaultdict(lambda: _Diversion(defaultdict(float), defaultdict(float)))
    for (ends, route), bps in traffic_bps.items():
        for hop, rest in enumerate(rests(topology, ends, route)):
            load_bps[rest.arc] += bps
            if can_have_backup(topology, rest):
                failures[rest.arc // 2].bps_by_rest[rest] += bps
                failures[rest.arc // 2].bps_by_remainder[route[hop:]] += bps
    pieces, shared = list(failures.values()), (topology, np.array(load_bps))
    steps = sum(len(piece.bps_by_rest) + _MAX_SEARCHES for piece in pieces) * STEPS_PER_BACKUP
    found = executor.map(_balance, shared, pieces, "Balancing local backups", steps)
    return {rest: via for vias in found for rest, via in vias.items()}


def _balance(shared: tuple[Topology, Vector], failure: _Diversion) -> dict[ProtectedHop, Route | None]:
    topology, load_bps = shared[0], shared[1].copy()
    for remainder, bps in failure.bps_by_remainder.items():
        load_bps[list(remainder)] -= bps
    capacity_bps, sizes = np.maximum(topology.capacity_bps, 1), failure.bps_by_rest
    lengths = lengths_around(topology, next(iter(sizes)).arc)
    vias = {rest: detour(topology, rest, lengths) for rest in sizes}
    floor, weights = (load_bps / capacity_bps).max(), np.array(lengths)
    for rest, via in vias.items():
        load_bps[list(via or ())] += sizes[rest]
    largest_first, stuck = sorted(sizes, key=lambda rest: -sizes[rest]), set[tuple[ProtectedHop, int]]()
    for _ in range(_MAX_SEARCHES):
        busiest = int((load_bps / capacity_bps).argmax())
        highest = load_bps[busiest] / capacity_bps[busiest]
        movers = (each for each in largest_first if busiest in (vias[each] or ()) and (each, busiest) not in stuck)
        if highest * _WORTHWHILE <= floor or not (mover := next(movers, None)):
            break
        old = list(vias[mover] or ())
        load_bps[old] -= sizes[mover]
        after = (load_bps + sizes[mover]) / capacity_bps / highest
        has_room = after < np.where(weights > weights[old].max() + SHARED_RISK_PENALTY / 2, 0, _WORTHWHILE)
        costs = np.where(has_room, weights + _COST_OF_THE_BUSIEST * after**8, BLOCKED)
        if via := detour(topology, mover, costs.tolist(), vias[mover]):
            vias[mover] = via
        else:
            stuck.add((mover, busiest))
        load_bps[list(via or old)] += sizes[mover]
    return vias
