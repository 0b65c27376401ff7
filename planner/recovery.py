"""The rest of each failover table: after what promises need, as many other demands as fit, by the refund at stake.

A demand that is short in a table is unserved in every state of it, so no certificate counts on what it still holds
there. That goes back into the pool. Nothing is taken from any other demand, so recovery can only raise certificates.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from wanloom.model.demand import Demand
from wanloom.planner.book import Entry
from wanloom.planner.deadline import Deadline
from wanloom.planner.executor import Executor
from wanloom.planner.odds import Amounts, Routing
from wanloom.planner.options import Recovery
from wanloom.planner.pair_search import needed_bps
from wanloom.planner.recovery_milp import choose_optimally
from wanloom.planner.search import Search
from wanloom.planner.table_room import Claim, Shortfall, TableRoom, Want
from wanloom.planner.topology import Ends, Reservations, Route, Topology

Routings = dict[str, list[Routing]]
"""By demand id, for each pair."""


@dataclass(frozen=True)
class _Setting:
    topology: Topology
    claims: Sequence[Claim]
    method: Recovery
    deadline: Deadline


class _Table(NamedTuple):
    down: frozenset[str]
    free_bps: Amounts
    shortfalls: list[Shortfall]


def recover(search: Search, method: Recovery, executor: Executor, deadline: Deadline) -> Routings:
    """The routings of the book's demands, with recovery added. The book itself doesn't change."""
    book, odds = search.book, search.odds
    entries = sorted(book.entry_by_id.values(), key=lambda entry: (_stake(entry.demand), entry.demand.id), reverse=True)
    routings = {entry.demand.id: list(map(odds.routing, entry.placements)) for entry in entries}
    if method == "none" or not entries or deadline.stops_work():
        return routings
    search.candidates.prepare((Ends.of(pair) for entry in entries for pair in entry.demand.pairs), executor)
    shortfalls_by_table: dict[int, list[Shortfall]] = defaultdict(list)
    for index, entry in enumerate(entries):
        for table in _short_tables(entry):
            shortfalls_by_table[table].append(Shortfall(index, tuple(p.in_table(table) for p in entry.placements)))
    numbers = sorted(shortfalls_by_table.keys() - {0})
    tables = [_Table(odds.down_by_table[n], book.ledger.free_bps[:, :, n], shortfalls_by_table[n]) for n in numbers]
    setting = _Setting(search.topology, [_claim(search, entry) for entry in entries], method, deadline)
    steps = (
        sum(len(table.shortfalls) for table in tables) * len(search.topology.hops) * (1 if method == "greedy" else 50)
    )
    results = executor.map(_fill, setting, tables, "Computing failover tables", steps)
    for number, (changed, was_cut_short) in zip(numbers, results, strict=True):
        if was_cut_short:
            deadline.note_hit()
        for index, by_pair in changed.items():
            for routing, reservations in zip(routings[entries[index].demand.id], by_pair, strict=True):
                routing.changes[number] = reservations
                if dict(reservations) == {route: bps for route, bps in routing.normal if odds.alive(route)[number]}:
                    del routing.changes[number]
    return routings


def refund_of(demand: Demand) -> float:
    """A price with no refund is all at stake."""
    return (demand.price or 0) * (1 if demand.refund is None else demand.refund)


def _stake(demand: Demand) -> tuple[float, float, float]:
    """Demands with no price come last, highest target first."""
    return (
        refund_of(demand) / demand.bandwidth_bps,
        1 if demand.refund is None else demand.refund,
        demand.required_availability,
    )


def _short_tables(entry: Entry) -> Iterable[int]:
    pairs = zip(entry.demand.pairs, entry.placements, strict=True)
    tables: list[int] = np.flatnonzero(np.any([own.bps.sum(0) < needed_bps(pair) for pair, own in pairs], 0)).tolist()
    return tables


def _claim(search: Search, entry: Entry) -> Claim:
    wants = []
    for pair, placement in zip(entry.demand.pairs, entry.placements, strict=True):
        ends = Ends.of(pair)
        # Tunnels that the pair has anyway cost no further rules.
        routes: list[Route] = [*dict(placement.normal), *sorted(placement.routes, key=len)]
        routes += sorted(search.candidates.spare(ends), key=len)
        split = placement.normal if all(bps < needed_bps(pair) for _, bps in placement.normal) else ()
        wants.append(Want(ends, needed_bps(pair), tuple(dict.fromkeys(routes)), split))
    return Claim(search.book.ledger.periods(entry.window), refund_of(entry.demand), tuple(wants))


def _fill(setting: _Setting, table: _Table) -> tuple[dict[int, tuple[Reservations, ...]], bool]:
    """New reservations by the index of a claim, and whether time ran out."""
    if setting.deadline.stops_work():
        return {}, True
    room = TableRoom(setting.topology, table.down, table.free_bps, setting.claims, table.shortfalls)
    after, is_proven = room.copy().fill(table.shortfalls), True
    if setting.method == "optimal" and not all(room.is_served(*each) for each in after.items()):
        chosen, is_proven = choose_optimally(room, table.shortfalls, after, setting.deadline)
        after = max(after, room.copy().fill(table.shortfalls, chosen), key=room.refund_saved)
    return {index: after[index] for index, live in table.shortfalls if after[index] != live}, not is_proven
