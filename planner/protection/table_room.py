"""The free capacity of one failover table, and its greedy allocation to the demands that are short there."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Final

import numpy as np
from librt.vecs import vec
from mypy_extensions import i64

from wanloom.planner.paths.ends import Ends
from wanloom.planner.paths.graph import BLOCKED, Reachability, Route, blocked_below
from wanloom.planner.paths.path_rules import fits_slots, is_whole
from wanloom.planner.paths.queue_load import queued_by_arc
from wanloom.planner.paths.topology import Amounts, Reservations, Topology, mirrored
from wanloom.planner.placement.pair_queues import PairQueues
from wanloom.planner.placement.splitting import SplitInput, folded, pieces, rounded_down, suits_slots
from wanloom.planner.protection.claims import ByPair, Claim, Shortfall, Want
from wanloom.vectors import add_at, ints, least_at

_SMALLEST_PIECE: Final = 4  # A pair that can't get a quarter of its bandwidth on any one route is passed over.


class TableRoom:
    """The free capacity in one failover table, from which recovery serves claims.

    `free_bps[period, arc]` includes what the shortfalls still hold. So does `free_bits`, the room in the low-latency
    queues, which only claims with buckets need. An arc that is down has nothing free. Without `may_search`, a
    claim gets only routes that it names.
    """

    def __init__(
        self,
        topology: Topology,
        down: frozenset[str],
        free_bps: Amounts,
        claims: Sequence[Claim],
        shortfalls: Sequence[Shortfall],
        free_bits: Amounts | None = None,
        *,
        may_search: bool = True,
    ) -> None:
        self.topology = topology
        self.claims = claims
        self._may_search = may_search
        self.down = down
        self._free_by_period = [ints(own) for own in free_bps]
        self._free_bits = np.zeros_like(free_bps) if free_bits is None else free_bits.copy()
        self._ways: Reachability | None = None
        for index, live in shortfalls:
            claim = claims[index]
            self._give_back(claim, live)
            self._change_queues(claim, live, 1)
            for own, want in zip(live, claim.wants, strict=True) if topology.limited_exits else ():
                for arc in topology.limited_exits.intersection([route[-1] for route, _ in own]):
                    # A home held no more than the bandwidth.
                    surplus_bps = sum([bps for route, bps in own if route[-1] == arc]) - want.bps
                    self._change(claim, (arc,), -max(0, surplus_bps))
        for own_bps in self._free_by_period:
            for number in range(len(own_bps)):
                own_bps[number] = max(own_bps[number], 0)
            for arc in topology.arcs_of(down):
                own_bps[arc] = 0

    def free_bps(self) -> Amounts:
        """What is free now, by period and arc."""
        return np.array(self._free_by_period, np.int64)

    def is_served(self, index: int, by_pair: ByPair) -> bool:
        wants = self.claims[index].wants
        return all(self.topology.serves(own, want.bps, self.down) for want, own in zip(wants, by_pair, strict=True))

    def refund_saved(self, after: Mapping[int, ByPair]) -> tuple[float, int]:
        """The refunds of the claims that are served and, to break ties, their bandwidth."""
        served = [self.claims[index] for index, by_pair in after.items() if self.is_served(index, by_pair)]
        return sum([claim.refund for claim in served], 0.0), sum([want.bps for claim in served for want in claim.wants])

    def fill(self, shortfalls: Sequence[Shortfall], first: Mapping[int, ByPair] | None = None) -> dict[int, ByPair]:
        """Serve whole demands in order, going on past one that doesn't fit, which at the end gets back what it can.

        The claims in `first` go before the others, and start from those reservations.
        """
        after: dict[int, ByPair] = {}
        starts = {
            index: self._take_all(self.claims[index], by_pair)
            for index, by_pair in (first or {}).items()
            if not self.claims[index].is_all_or_nothing
        }
        for index, _ in shortfalls:
            if index in starts and (served := self._serve(self.claims[index], starts[index])):
                after[index] = served
        for index, live in shortfalls:
            if index not in starts:
                claim = self.claims[index]
                # Most flows of a split pair can stay where they are.
                own = tuple([each or claim.wants[pair].split for pair, each in enumerate(live)])
                if served := self._serve(claim, self._take_unless_all_or_nothing(claim, own)):
                    after[index] = served
        for index, live in shortfalls:
            if index not in after:
                after[index] = self._take_what_is_left(self.claims[index], live)
        return after

    def _take_unless_all_or_nothing(self, claim: Claim, by_pair: ByPair) -> ByPair:
        if not any(by_pair):
            return by_pair
        return ((),) * len(by_pair) if claim.is_all_or_nothing else self._take_all(claim, by_pair)

    def _take_what_is_left(self, claim: Claim, live: ByPair) -> ByPair:
        taken = self._take_unless_all_or_nothing(claim, live)
        if all(not own or fits_slots(self.topology, own, claim.wants[pair].bps) for pair, own in enumerate(taken)):
            return taken
        self._give_back(claim, taken)
        less = [(rounded_down(own, want.bps), want.bps) for own, want in zip(taken, claim.wants, strict=True)]
        return self._take_all(claim, tuple([own if fits_slots(self.topology, own, bps) else () for own, bps in less]))

    def _give_back(self, claim: Claim, by_pair: Sequence[Reservations]) -> None:
        for reservations in by_pair:
            for route, bps in reservations:
                self._change(claim, route, bps)
                self._ways = None

    def _take(self, claim: Claim, wanted: Reservations) -> Reservations:
        """Take as much of each reservation as fits."""
        taken = []
        for route, wanted_bps in wanted:
            if bps := min(wanted_bps, int(least_at(self._free(claim), route))):
                taken.append((route, bps))
                self._change(claim, route, -bps)
        return tuple(taken)

    def _take_all(self, claim: Claim, by_pair: ByPair) -> ByPair:
        return tuple([self._take(claim, reservations) for reservations in by_pair])

    def _periods(self, claim: Claim) -> list[vec[i64]]:
        return self._free_by_period if len(self._free_by_period) == 1 else self._free_by_period[claim.periods]

    def _change(self, claim: Claim, route: Route, bps: int) -> None:
        for free_bps in self._periods(claim):
            add_at(free_bps, route, bps)

    def _change_queues(self, claim: Claim, by_pair: Sequence[Reservations], sign: int) -> None:
        if claim.buckets:
            for arc, bits in queued_by_arc(self.topology, claim.buckets, by_pair).items():
                self._free_bits[claim.periods, arc] += sign * bits

    def _bits_left(self, claim: Claim, by_pair: Sequence[Reservations]) -> Amounts:
        """By arc, the room in its queue that these reservations of a claim would leave."""
        free_bits: Amounts = self._free_bits[claim.periods].min(0).clip(min=0)
        for arc, bits in queued_by_arc(self.topology, claim.buckets, by_pair).items():
            free_bits[arc] -= bits
        return free_bits

    def legs(self, want: Want) -> list[Want]:
        """The legs of a pair in this table, each as a pair of its own."""
        return [self._leg(want, leg, bps) for leg, bps in want.ends.legs(self.down, want.bps)]

    def _leg(self, want: Want, leg: Ends, bps: int) -> Want:
        if want.ends.near is None:
            return want
        return Want(leg, bps, tuple([route for route in want.routes if self.topology.is_from(leg, route)]), ())

    def _serve(self, claim: Claim, taken: ByPair) -> ByPair | None:
        """Add to what is taken until all pairs are served, or else give it all back."""
        by_pair, back_by_there = list(taken), {there: back for back, there in claim.mirrors.items()}
        for index, want in enumerate(claim.wants):
            if (there := claim.mirrors.get(index)) is not None:
                by_pair[index] = self._take(claim, wanted := mirrored(by_pair[there], claim.wants[there].bps, want.bps))
                is_served = by_pair[index] == wanted
            else:
                by_pair[index], is_served = self._serve_legs(claim, by_pair, index, back_by_there.get(index))
            is_served = is_served and not (claim.buckets and self._bits_left(claim, by_pair).min() < 0)
            if not is_served or (want.ends.is_whole and not is_whole(self.topology, by_pair[index], want.bps)):
                self._give_back(claim, by_pair)
                return None
        self._change_queues(claim, by_pair, -1)
        return tuple(by_pair)

    def _serve_legs(
        self, claim: Claim, by_pair: Sequence[Reservations], index: int, back: int | None
    ) -> tuple[Reservations, bool]:
        """What one pair holds after taking more for each leg in turn, and whether that serves it.

        `back` is the index of its symmetric way back.
        """
        want, held, back_bps = claim.wants[index], by_pair[index], 0 if back is None else claim.wants[back].bps
        legs = want.ends.legs(self.down, want.bps)
        for leg, bps in legs:
            own = tuple([each for each in held if self.topology.is_from(leg, each[0])]) if want.ends.near else held
            if len(own) == 1 and own[0][1] >= bps:
                continue
            free_bps = folded(self._free(claim), want.bps, back_bps) if back_bps else self._free(claim)
            part_of_pair, may_split = self._leg(want, leg, bps), not want.ends.is_whole
            if claim.buckets:
                free_bits = self._bits_left(claim, [*by_pair[:index], tuple([e for e in held if e not in own])])
                back_bucket = None if back is None else claim.buckets[back]
                queues = PairQueues(self.topology, leg, claim.buckets[index], back_bucket, free_bits[:, None])
                whole = self._within_queues(queues, part_of_pair, own, free_bps, may_split=may_split)
            else:
                whole = self._completed(part_of_pair, own, free_bps, may_split=may_split)
            if not whole:
                return held, False
            if whole != own:
                for route, part in own:
                    self._change(claim, route, part)
                for route, part in whole:
                    self._change(claim, route, -part)
                held = tuple([each for each in held if each not in own]) + whole
        return held, want.ends.near is None or (bool(legs) and fits_slots(self.topology, held, want.bps))

    def _free(self, claim: Claim) -> vec[i64]:
        periods = self._periods(claim)
        return periods[0] if len(periods) == 1 else ints(np.array(periods).min(0))

    def _within_queues(
        self, queues: PairQueues, want: Want, own: Reservations, free_bps: vec[i64], *, may_split: bool
    ) -> Reservations:
        """`_completed`, for a leg of a low-latency pair."""
        limit_bps = np.minimum(free_bps, queues.most_bps(0))
        return queues.fitting(0, self.topology.length, partial(self._completed_over, want, own, limit_bps, may_split))

    def _completed_over(
        self, want: Want, own: Reservations, limit_bps: Amounts, may_split: bool, weights: vec[float]
    ) -> Reservations:
        return self._completed(want, own, ints(limit_bps * (np.array(weights) < BLOCKED)), may_split=may_split)

    def _completed(self, want: Want, own: Reservations, free_bps: vec[i64], *, may_split: bool) -> Reservations:
        """Reservations that serve a leg and keep what they can of its `own`. Nothing, if there are none."""
        topology, whole, bps = self.topology, dict(own), want.bps - sum([bps for _, bps in own])
        route = _first_with_room(want.routes, free_bps, bps) if bps > 0 else None
        if bps > 0 and not route:
            if not self._may_search or not self._reaches(want.ends, max(1, bps // _SMALLEST_PIECE)):
                return ()
            route = topology.cheapest(want.ends, blocked_below(topology.length, free_bps, bps), above_length=True)
        if route:
            whole[route] = whole.get(route, 0) + bps
        if (route or bps <= 0) and suits_slots(found := tuple(whole.items()), want.bps):
            return found
        self._ways = None
        space, among = (
            SplitInput(want.ends, topology.length, free_bps, want.bps),
            None if self._may_search else want.routes,
        )
        return pieces(topology, space, among, own) if may_split else ()

    def _reaches(self, ends: Ends, bps: int) -> bool:
        if self._ways is None:
            periods = self._free_by_period
            self._ways = Reachability(
                self.topology.graph, periods[0] if len(periods) == 1 else ints(np.array(periods).max(0))
            )
        return self._ways.nodes(self.topology.number_by_site[ends.src], bps)[self.topology.number_by_site[ends.dst]]


def _first_with_room(routes: tuple[Route, ...], free_bps: vec[i64], bps: i64) -> Route | None:
    for route in routes:
        if least_at(free_bps, route) >= bps:
            return route
    return None
