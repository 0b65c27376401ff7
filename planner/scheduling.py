"""Move the admitted demands to the least bandwidth that keeps every certificate.

Availability is not linear in the reservations, so neither program has it as a constraint. The first chooses among
placements that are each certified already. The second resizes splits, and keeps every set of tunnels that served a
pair able to serve it. Each answer is rounded, and taken only if it fits exactly.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from wanloom.model.demand import Demand
from wanloom.model.plan import NORMAL
from wanloom.planner.admission import Admitted
from wanloom.planner.ledger import SPARE_COST, Ledger, Placement, needed_bps
from wanloom.planner.rejection import UNLIMITED_BPS
from wanloom.planner.search import Search
from wanloom.planner.solver import LinearProgram
from wanloom.planner.splitting import whole_bps
from wanloom.planner.topology import Ends, Route
from wanloom.progress import Progress, track

_WHOLE = 1 - 1e-7  # A choice this near to 1 counts as made.
_STAY_BONUS = 1 - 1e-6  # Among equally good placements, a demand keeps its own.
_MAX_RESIZED_ROUTES = 10  # A pair's serving sets are enumerated.
_MAX_ROUNDS = 30

Load = tuple[int, int, Route, int]
"""A column's use of the network: (column, table, route, bps when the column is 1)."""


def schedule(search: Search, demands: Sequence[Demand], admitted: Admitted, progress: Progress) -> None:
    demands = [demand for demand in demands if demand.id in admitted]
    if demands:
        options = _options(search, demands, admitted, progress)
        _apply(search.ledger, admitted, _choose_placements(search.ledger, options))
        _apply(search.ledger, admitted, _resize_splits(search.ledger, demands, admitted))


def _options(
    search: Search, demands: Sequence[Demand], admitted: Admitted, progress: Progress
) -> dict[str, list[list[Placement]]]:
    """Each demand's own placement, then those that it could have in an empty network."""
    empty = search.on([UNLIMITED_BPS] * len(search.topology.hops))
    options = {}
    by_request: dict[object, tuple[Demand, list[list[Placement]]]] = {}
    for demand in track(demands, "Scheduling", progress):
        # With no limit on capacity, the bandwidth only scales a placement.
        request = (demand.required_availability, *map(Ends.of, demand.pairs))
        if request not in by_request:
            by_request[request] = demand, empty.alternatives(demand, search.topology.length)
        first, found = by_request[request]
        sizes = [(needed_bps(pair), needed_bps(like)) for pair, like in zip(demand.pairs, first.pairs, strict=True)]
        scaled = ([each.scaled(*size) for each, size in zip(option, sizes, strict=True)] for option in found)
        options[demand.id] = own = [admitted[demand.id]]
        own += (option for option in scaled if option not in own)
    return options


def _choose_placements(ledger: Ledger, options: dict[str, list[list[Placement]]]) -> Admitted:
    """Minimise sum(bandwidth_used[o] * chosen[o]), where each demand's `chosen` add up to 1.

    A mixture of two placements has no certificate, so the answer is rounded in two ways, and the better is kept.
    """
    program, unit_bps = LinearProgram(), int(ledger.capacity_bps.max())
    columns: dict[str, list[int]] = {}
    loads: list[Load] = []
    for name, choices in options.items():
        costs = [_used(choice) / unit_bps for choice in choices]
        columns[name] = [program.add_column(cost * (1 if index else _STAY_BONUS)) for index, cost in enumerate(costs)]
        program.add_row(((column, 1) for column in columns[name]), lower=1, upper=1)
        for column, choice in zip(columns[name], choices, strict=True):
            loads += ((column, *entry) for placement in choice for entry in placement.entries())
    _limit_link_load(program, ledger, loads, [placement for choices in options.values() for placement in choices[0]])
    roundings = filter(None, (_round(program, columns, boldly=boldly) for boldly in (False, True)))
    chosen = min(roundings, key=lambda each: sum(_used(options[name][each[name]]) for name in each), default={})
    moves = {name: options[name][index] for name, index in chosen.items() if index}
    return moves if sum(_used(new) - _used(options[name][0]) for name, new in moves.items()) < 0 else {}


def _round(program: LinearProgram, columns: dict[str, list[int]], *, boldly: bool) -> dict[str, int] | None:
    """Settle the demands that come out mixed, and solve again, until none is.

    They go back to their own placement, which is always feasible, or, boldly, to the one with the largest share.
    """
    ruled_out: set[int] = set()
    for _ in range(_MAX_ROUNDS):
        values = program.solve(fixed_at_zero=ruled_out).values
        if values is None:
            break
        likeliest = {name: max(own, key=values.__getitem__) for name, own in columns.items()}
        mixed = [name for name, column in likeliest.items() if values[column] < _WHOLE]
        if not mixed:
            return {name: columns[name].index(column) for name, column in likeliest.items()}
        for name in mixed:
            ruled_out.update(set(columns[name]) - {likeliest[name] if boldly else columns[name][0]})
    return None


def _used(placements: Iterable[Placement]) -> float:
    return sum(placement.bandwidth_used for placement in placements)


def _resize_splits(ledger: Ledger, demands: Sequence[Demand], admitted: Admitted) -> Admitted:
    """Minimise the bandwidth used, with sum(share[r] for r in S) >= 1 for each set S of routes that served a pair."""
    program, unit_bps = LinearProgram(), int(ledger.capacity_bps.max())
    loads: list[Load] = []
    resized = []
    for demand in demands:
        for index, (pair, placement) in enumerate(zip(demand.pairs, admitted[demand.id], strict=True)):
            bps, entries = needed_bps(pair), list(placement.entries())
            widest = len(placement.normal) + max(map(len, placement.spare_by_table.values()), default=0)
            if all(part == bps for *_, part in entries) or widest > _MAX_RESIZED_ROUTES:
                continue
            costs = (bps / unit_bps * len(route.arcs) * (SPARE_COST if table else 1) for table, route, _ in entries)
            columns = [program.add_column(cost) for cost in costs]
            loads += ((column, table, route, bps) for column, (table, route, _) in zip(columns, entries, strict=True))
            serving_sets = list(_serving_sets(ledger, placement, bps))
            for members in serving_sets:
                program.add_row(((columns[member], 1) for member in members), lower=1)
            resized.append((demand.id, index, placement, bps, columns, serving_sets))
    if not resized:
        return {}
    _limit_link_load(program, ledger, loads, [placement for _, _, placement, *_ in resized])
    values = program.solve().values
    moves: Admitted = {}
    for name, index, placement, bps, columns, serving_sets in resized if values else ():
        assert values is not None
        sizes = whole_bps([values[column] for column in columns], serving_sets, bps)
        by_table: dict[int, dict[Route, int]] = defaultdict(dict)
        for (table, route, _), size in zip(placement.entries(), sizes, strict=True):
            if size:
                by_table[table][route] = size
        moves.setdefault(name, list(admitted[name]))[index] = Placement(by_table.pop(NORMAL), dict(by_table))
    return moves


def _serving_sets(ledger: Ledger, placement: Placement, bandwidth_bps: int) -> Iterator[list[int]]:
    """The smallest sets of the placement's entries that serve the pair, in each table that the pair has."""
    entries = list(placement.entries())
    for table in (NORMAL, *placement.spare_by_table):
        live = ledger.in_table(placement, table)
        for size in range(1, len(live) + 1):
            for routes in itertools.combinations(live, size):
                parts = [live[route] for route in routes]
                if sum(parts) >= bandwidth_bps > sum(parts) - min(parts):
                    yield [i for i, (own, route, _) in enumerate(entries) if own in (NORMAL, table) and route in routes]


def _limit_link_load(program: LinearProgram, ledger: Ledger, loads: Iterable[Load], movable: list[Placement]) -> None:
    """For each arc and table: normal[arc] - the normal load that the table finds dead + its spares <= room.

    `normal[arc]` is a column of its own, which keeps the rows short. Room is what is free with `movable` released.
    """
    ledger.release(movable)
    capacity = np.maximum(ledger.capacity_bps, 1)
    room = ledger.free_bps / capacity[:, None]
    ledger.reserve(movable)
    terms: dict[int, dict[int, dict[int, float]]] = defaultdict(lambda: defaultdict(lambda: defaultdict(float)))
    for column, table, route, bps in loads:
        dead_in = np.flatnonzero(~ledger.alive(route)).tolist() if table == NORMAL else []
        for arc in route.arcs:
            share = bps / int(capacity[arc])
            terms[arc][table][column] += share
            for dead in dead_in:
                terms[arc][dead][column] -= share
    for arc, by_table in terms.items():
        normal = program.add_column(0)
        program.add_row([(normal, -1), *by_table.pop(NORMAL, {}).items()], lower=0, upper=0)
        program.add_row([(normal, 1)], upper=float(np.delete(room[arc], list(by_table)).min()))
        for table, changes in by_table.items():
            program.add_row([(normal, 1), *changes.items()], upper=float(room[arc, table]))


def _apply(ledger: Ledger, admitted: Admitted, moves: Admitted) -> None:
    """All moves at once, or, if rounding overfilled a link, each that fits and saves bandwidth by itself."""
    if ledger.exchange([p for name in moves for p in admitted[name]], [p for new in moves.values() for p in new]):
        admitted.update(moves)
        return
    for name, new in moves.items():
        if _used(new) < _used(admitted[name]) and ledger.exchange(admitted[name], new):
            admitted[name] = new
