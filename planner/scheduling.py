"""Scheduling: move admitted demands to the least bandwidth (BATE) or the highest availability (TEDAT).

Every promise is kept. An LP says where each demand should be. They then move in short chains, each kept only if it
fits, is certified and gains something. So scheduling can stop at any moment.
"""

import itertools
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from librt.vecs import vec

from wanloom.model.demand import Demand
from wanloom.model.plan import NORMAL
from wanloom.planner.admission.displacement import Displacement
from wanloom.planner.admission.routing_lp import MAX_PERIODS, Proposals, RoutingProgram, in_empty_network, plain_ways
from wanloom.planner.compute.deadline import Deadline
from wanloom.planner.options import Scheduling
from wanloom.planner.paths.ends import NOTHING_DOWN
from wanloom.planner.paths.topology import Topology
from wanloom.planner.placement.pair_search import together
from wanloom.planner.placement.pair_space import SearchOptions, needed_bps
from wanloom.planner.placement.search import Search
from wanloom.planner.state.entry import Entry, Normal, load_of, price_of
from wanloom.planner.state.room import flat_prices
from wanloom.progress import Progress, track
from wanloom.vectors import floats, total

_ROUNDS = 4
_PASSES = 2
_MAX_CHAIN = 6
_MAX_COPIES = 3
_STAY_BONUS = 1 - 1e-4  # Among equally good routes, a demand keeps its own.
_WORTHWHILE = 0.9  # A move for availability must leave at most this share of the loss.

_Test = Callable[[Normal], bool]


def bandwidth_used(topology: Topology, normal: Normal) -> float:
    """The bandwidth that reservations take of all links: bits a second times each link's metric."""
    return price_of(normal, topology.metric)


def schedule(search: Search, goal: Scheduling, deadline: Deadline, progress: Progress) -> None:
    """Move the admitted demands towards the goal. Pinned demands keep their normal reservations."""
    admitted = search.admitted
    names = sorted(admitted.entry_by_id.keys() - admitted.pinned)
    if not names or deadline.stops_work():
        return
    scheduler = (_ForBandwidth if goal == "bandwidth" else _ForAvailability)(search, deadline)
    target_by_id = scheduler.advice([admitted.entry_by_id[name] for name in names])
    for _ in range(_PASSES):
        gain_by_id = {name: scheduler.gain(name, normal) for name, normal in target_by_id.items()}
        movers = sorted((name for name in gain_by_id if gain_by_id[name] > 0), key=lambda name: -gain_by_id[name])
        for name in track(movers, "Scheduling", progress):
            if name in target_by_id and not deadline.stops_work():
                scheduler.move(name, target_by_id)
    scheduler.finish(names)


class _ForBandwidth:
    def __init__(self, search: Search, deadline: Deadline) -> None:
        self._search = search
        self._admitted = search.admitted
        self._deadline = deadline
        self._unit_bps = float(search.topology.capacity_bps[: search.topology.link_arcs].max())
        self._leavers_by_arc: dict[int, list[str]] = defaultdict(list)
        """The demands that are to move off each arc, those that gain most by it first."""
        self._empty = in_empty_network(search)

    def _cost(self, demand: Demand, normal: Normal) -> float:
        return bandwidth_used(self._search.topology, normal) / self._unit_bps

    def _real_cost(self, entry: Entry) -> float:
        return self._cost(entry.demand, entry.normal)

    def gain(self, name: str, normal: Normal) -> float:
        entry = self._admitted.entry_by_id[name]
        return self._cost(entry.demand, entry.normal) - self._cost(entry.demand, normal)

    def advice(self, entries: list[Entry]) -> dict[str, Normal]:
        """The new normal reservations of each demand that the linear program would move."""
        residual = self._admitted.residual
        periods = residual.busiest_periods((each.window for each in self._admitted.entry_by_id.values()), MAX_PERIODS)
        room_bps = residual.free_in(NORMAL)[periods].astype(float)
        starts = [(entry.normal, self._cost(entry.demand, entry.normal) * _STAY_BONUS) for entry in entries]
        program = RoutingProgram(residual, [entry.demand for entry in entries], periods, room_bps, starts)
        for number in range(_ROUNDS):
            if not self._add_columns(program, entries, number) or not program.solve(self._deadline):
                break
        program.solve_whole(self._empty, lambda i, normal: self._cost(entries[i].demand, normal), self._deadline)
        chosen = ((entry, program.likeliest(index)[0]) for index, entry in enumerate(entries))
        target_by_id = {entry.demand.id: normal for entry, normal in chosen if normal and normal != entry.normal}
        entry_by_id = self._admitted.entry_by_id
        for name in sorted(
            target_by_id, key=lambda n: -self.gain(n, target_by_id[n]) / entry_by_id[n].demand.bandwidth_bps
        ):
            for arc in entry_by_id[name].normal_arcs - load_of(target_by_id[name]).keys():
                self._leavers_by_arc[arc].append(name)
        return target_by_id

    def _add_columns(self, program: RoutingProgram, entries: list[Entry], round_number: int) -> bool:
        added = False
        for prices, indexes in program.groups():
            proposals = Proposals(self._empty, np.array(self._search.topology.length) + prices * self._unit_bps)
            gains = partial(self._gains, program, floats(prices))
            for index in indexes if not round_number or prices.any() else ():
                if self._deadline.stops_work():
                    return False
                for normal in self._proposed(entries[index], proposals, round_number, partial(gains, index)):
                    program.offer(index, normal, self._cost(entries[index].demand, normal))
                    added = True
        return added

    def _gains(self, program: RoutingProgram, prices: vec[float], index: int, normal: Normal) -> bool:
        return program.would_gain(index, normal, self._cost(program.demands[index], normal), prices)

    def _proposed(self, entry: Entry, proposals: Proposals, round_number: int, gains: _Test) -> Iterator[Normal]:
        """New columns for a demand, each of which `gains`."""
        if (cheapest := proposals.cheapest_ways(entry.demand)) and not gains(cheapest):
            return
        if (normal := proposals.if_plausible(entry.demand, cheapest)) or (
            not round_number and (normal := proposals.certified(entry.demand)) and gains(normal)
        ):
            yield normal

    def move(self, name: str, target_by_id: dict[str, Normal]) -> None:
        """Move the demand, with those that must leave first, and forget the targets that need no further try."""
        admitted = self._admitted
        if not (chain := self._chain(name, target_by_id)):
            return
        mark, old = admitted.mark(), [admitted.entry_by_id[each] for each in chain]
        for each in chain:
            admitted.remove(each)
        moved = all(self._place(entry, target_by_id[entry.demand.id]) for entry in old)
        if not moved or sum(self._real_cost(admitted.entry_by_id[each]) for each in chain) >= sum(
            map(self._real_cost, old)
        ):
            admitted.roll_back(mark)
            chain = [name]
        for each in chain:
            del target_by_id[each]

    def _chain(self, name: str, target_by_id: dict[str, Normal]) -> list[str] | None:
        """Demands whose moves together fit in the normal state, and gain something."""
        admitted, chain, rise = self._admitted, [name], Counter[int]()
        window = admitted.entry_by_id[name].window
        while len(chain) <= _MAX_CHAIN:
            rise.update(load_of(target_by_id[chain[-1]]))
            rise.subtract(load_of(admitted.entry_by_id[chain[-1]].normal))
            full = next((arc for arc, bps in rise.items() if bps > admitted.residual.free_normally(arc, window)), None)
            if full is None:
                return chain if sum(self.gain(each, target_by_id[each]) for each in chain) > 0 else None
            leavers = (each for each in self._leavers_by_arc[full] if each in target_by_id and each not in chain)
            leaver = next((each for each in leavers if admitted.entry_by_id[each].window.overlaps(window)), None)
            if leaver is None:
                return None
            chain.append(leaver)
        return None

    def _place(self, entry: Entry, normal: Normal) -> bool:
        terms = SearchOptions(normal=normal)
        return self._search.put(entry.demand, terms) or Displacement(self._search).admit(
            entry.demand, terms, may_reroute=False
        )

    def finish(self, names: list[str]) -> None:
        """Place each split pair anew in the room there is, as the program knows only routes that ignore capacity."""
        admitted = self._admitted
        terms = SearchOptions(prices=flat_prices(self._search.topology.length, admitted.residual.table_count))
        for name in names:
            entry = admitted.entry_by_id[name]
            pairs = zip(entry.demand.pairs, entry.normal, strict=True)
            legs = ((self._search.topology.ends(pair).legs(NOTHING_DOWN, needed_bps(pair)), own) for pair, own in pairs)
            is_split = (bps < shares[0][1] for shares, own in legs for _, bps in own)
            if any(is_split) and not self._deadline.stops_work():
                mark = admitted.mark()
                admitted.remove(name)
                new = self._search.place(entry.demand, terms)
                if not (new and self._real_cost(new) < self._real_cost(entry) and admitted.put_if_kept(new)):
                    admitted.roll_back(mark)


class _ForAvailability(_ForBandwidth):
    """The scheduler that minimises the sum of the demands' losses.

    The admitted set holds recovery already, so no move takes that away.
    """

    def _cost(self, demand: Demand, normal: Normal) -> float:
        pairs = zip(demand.pairs, normal, strict=True)
        loss = sum(total(self._search.loss_model.loss(own, pair.bandwidth_bps)) for pair, own in pairs)
        return float(loss / (self._search.topology.unreliability.mean() or 1))

    def _real_cost(self, entry: Entry) -> float:
        return entry.loss

    def _proposed(self, entry: Entry, proposals: Proposals, round_number: int, gains: _Test) -> Iterator[Normal]:
        """Ever more standing copies, each time the one that leaves the least loss."""
        if round_number:
            return
        loss_model = self._search.loss_model
        for starts in ([()] * len(entry.normal), [own[:1] for own in entry.normal]):
            normal = list(starts)
            for _, (index, pair) in itertools.product(range(_MAX_COPIES), enumerate(entry.demand.pairs)):
                bps, own = needed_bps(pair), normal[index]
                ways = plain_ways(self._search.candidates, entry.demand, pair)
                wider = (together([own, way]) for way in ways if not dict(way).keys() <= dict(own).keys())
                normal[index] = min(wider, key=lambda each: total(loss_model.loss(each, bps)), default=normal[index])
                if index == len(normal) - 1 and gains(tuple(normal)):
                    yield tuple(normal)

    def _place(self, entry: Entry, normal: Normal) -> bool:
        """Place a demand with a higher target than its own, so that no table is given up for a lower price."""
        loss_model, demand = self._search.loss_model, entry.demand
        standing = sum(
            total(loss_model.loss(own, pair.bandwidth_bps)) for pair, own in zip(demand.pairs, normal, strict=True)
        )
        loss = min(standing * 1.001, _WORTHWHILE * entry.loss)
        stricter = demand.model_copy(update={"required_availability": 1 - loss})
        found = self._search.place(stricter, SearchOptions(normal=normal))
        return found is not None and self._admitted.put_if_kept(self._admitted.entry(demand, found.routings))

    def finish(self, names: list[str]) -> None:
        """Nothing is left to do."""
