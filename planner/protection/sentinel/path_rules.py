"""Recovery of a demand that is symmetric, unsplit or low-latency, in a table that gives others new weights."""

from collections import Counter

import numpy as np

from wanloom.planner.paths.path_rules import fits_slots, is_whole
from wanloom.planner.paths.queue_load import queued_by_arc
from wanloom.planner.paths.topology import Amounts, Topology
from wanloom.planner.protection.claims import ByPair, Claim, Shortfall
from wanloom.planner.protection.routed_demands import RoutedDemand
from wanloom.planner.protection.table_room import TableRoom
from wanloom.planner.state.failover_tables import Down


def served_whole(
    topology: Topology, down: Down, routed: RoutedDemand, live: ByPair, free_bps: Amounts, free_bits: Amounts | None
) -> ByPair:
    """Reservations that serve the demand and keep its rules, taken from `free_bps`, or else those that are `live`.

    A promise gives up none of its own, as its certificate may count on them in states with more down. A
    low-latency one also takes from `free_bits`, the room in the queues.
    """
    claim, shortfalls = routed.claim, [Shortfall(0, live)]
    room = TableRoom(topology, down, free_bps, [claim], shortfalls, free_bits)
    if not room.is_served(0, found := room.fill(shortfalls)[0]):
        return live
    both = tuple(tuple((Counter(dict(old)) | Counter(dict(new))).items()) for old, new in zip(live, found, strict=True))
    for choice in [both] if routed.is_promise else [both, found]:
        more_bps = _load(topology, choice) - _load(topology, live)
        keeps_rules = all(
            is_whole(topology, own, want.bps) if want.ends.is_whole else fits_slots(topology, own, want.bps)
            for own, want in zip(choice, claim.wants, strict=True)
        )
        if not keeps_rules or (more_bps > np.maximum(free_bps[claim.periods], 0)).any():
            continue
        if claim.buckets and free_bits is not None:
            more_bits = _queued(topology, claim, choice) - _queued(topology, claim, live)
            if (more_bits > np.maximum(free_bits[claim.periods], 0)).any():
                continue
            free_bits[claim.periods] -= more_bits
        free_bps[claim.periods] -= more_bps
        return choice
    return live


def _queued(topology: Topology, claim: Claim, by_pair: ByPair) -> Amounts:
    bits, by_arc = np.zeros_like(topology.capacity_bps), queued_by_arc(topology, claim.buckets, by_pair)
    bits[list(by_arc)] = list(by_arc.values())
    return bits


def _load(topology: Topology, by_pair: ByPair) -> Amounts:
    load_bps = np.zeros_like(topology.capacity_bps)
    for route, bps in (each for own in by_pair for each in own):
        load_bps[list(route)] += bps
    return load_bps
