"""BATE's optimal admission (its appendix A), as a baseline: in file order, one MILP over all demands for each arrival.

As in the paper, each demand reserves its own protection on fixed tunnels, and no certificate counts on a table. Unlike
there, a pair's scenarios are its tunnels' up and down patterns, which is exact and far smaller.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

from wanloom.model.demand import Demand, Pair, Window
from wanloom.model.plan import Gap
from wanloom.model.queueing import is_low_latency
from wanloom.planner.admission.one_demand import Reasons, explain
from wanloom.planner.admission.rejection import NOT_TRIED, full_homes, is_out_of_reach
from wanloom.planner.compute.deadline import Deadline
from wanloom.planner.compute.solver import LinearProgram
from wanloom.planner.paths.graph import Route
from wanloom.planner.placement.pair_space import SearchOptions, needed_bps
from wanloom.planner.placement.protected_splits import whole_bps
from wanloom.planner.placement.search import Search
from wanloom.planner.placement.splitting import rounded_up
from wanloom.planner.state.entry import Entry
from wanloom.planner.state.routing import Routing
from wanloom.progress import Progress, track

DEFAULT_TIME_LIMIT_S = 60
UNDECIDED = "undecided: the solver found no schedule, and no proof that there is none"
_SHARE_FOR_SOLVER = 0.9  # Of the time. What is left goes to the demands that fit as things stand.
_LEAST_SOLVE_S = 0.05
_WITHOUT_TABLES = SearchOptions(with_changes=False)


def admit_optimally(
    search: Search, demands: Sequence[Demand], deadline: Deadline, progress: Progress
) -> tuple[Reasons, Gap]:
    """Admit demands in order, solving a MILP where needed. Gives the reasons for rejections, and the gap.

    A demand that fits as things stand needs no solver. Each solve may take half of the time that is left.
    """
    admitted, reasons = search.admitted, Reasons()
    solving = Deadline.after(DEFAULT_TIME_LIMIT_S) if deadline.at == math.inf else deadline.part(_SHARE_FOR_SOLVER)
    for demand in track(demands, "Admitting", progress):
        if deadline.stops_work():
            reasons[demand.id] = NOT_TRIED
        elif not search.put(demand, _WITHOUT_TABLES):
            verdict = False if is_out_of_reach(search, demand) else solve_admission(search, demand, solving.left_s / 2)
            if not verdict and (
                reason := explain(search, demand, _WITHOUT_TABLES, full_homes(search.admitted, demand))
            ):
                reasons[demand.id] = reason if verdict is False else f"{UNDECIDED}; as things stand, {reason}"
        admitted.commit()
    undecided = sum(reason.startswith((UNDECIDED, NOT_TRIED)) for reason in reasons.values())
    if undecided:
        deadline.note_hit()
    return reasons, Gap(
        measure="demands", achieved=len(admitted.entry_by_id), bound=len(admitted.entry_by_id) + undecided
    )


def solve_admission(search: Search, demand: Demand, time_limit_s: float) -> bool | None:
    """Solve the MILP for one new demand together with the admitted ones.

    True once all are rescheduled with the demand, False if that is proven impossible, and None if it is unknown.
    """
    if time_limit_s < _LEAST_SOLVE_S or not _is_plain(search, demand):
        return None
    admitted, mark = search.admitted, search.admitted.mark()
    movable = [admitted.entry_by_id[name] for name in sorted(admitted.entry_by_id.keys() - admitted.pinned)]
    plain = [entry for entry in movable if _is_plain(search, entry.demand)]
    is_exact, movable = len(plain) == len(movable) and not search.topology.limited_exits, plain
    for entry in movable:
        admitted.remove(entry.demand.id)
    program = _AdmissionProgram(search)
    for entry in movable:
        program.add_demand(entry.demand, entry)
    program.add_demand(demand, None)
    program.limit_link_load()
    # Any schedule will do, so the search ends at the first.
    solution = program.solver.solve(whole=program.binaries, time_limit_s=time_limit_s, gap=math.inf)
    if solution.values and all(map(admitted.put_if_kept, program.entries(solution.values))):
        return True
    admitted.roll_back(mark)
    return False if is_exact and solution.is_proven and not solution.values else None


def _is_plain(search: Search, demand: Demand) -> bool:
    """Whether the paper's program can state the demand: it knows neither several homes, path rules nor queues."""
    if is_low_latency(demand):
        return False
    has_homes = any(search.topology.ends(pair).near for pair in demand.pairs)
    return not (has_homes or demand.has_path_rules or search.admitted.partners(demand) or demand.diverse_from)


class _AdmissionProgram:
    """The admission MILP.

    Columns are shares of a pair's bandwidth on a tunnel, and for each pattern whether it is given up.
    """

    def __init__(self, search: Search) -> None:
        self.solver = LinearProgram()
        self.binaries: list[int] = []
        self._search = search
        self._pairs: list[tuple[Demand, list[tuple[int, dict[Route, int], dict[int, int | None]]]]] = []

    def add_demand(self, demand: Demand, entry: Entry | None) -> None:
        """sum(probability[pattern] * given_up[pattern]) <= allowance, over all pairs (equations 18 and 20)."""
        allowance = max(self._search.loss_model.allowance(demand), 1e-30)
        risks: list[tuple[int, float]] = []
        certain_loss, pairs = 0.0, []
        for index, pair in enumerate(demand.pairs):
            own = dict(entry.normal[index]) if entry else {}
            routes = list(dict.fromkeys([*own, *self._search.candidates.normal(self._search.topology.ends(pair))]))
            probabilities = self._pattern_probabilities(routes)
            certain_loss += probabilities[0]
            pairs.append(self._add_pair(pair, routes, probabilities, allowance, risks))
        self.solver.add_row(risks, upper=1 - certain_loss / allowance)
        self._pairs.append((demand, pairs))

    def _add_pair(
        self, pair: Pair, routes: list[Route], chances: list[float], allowance: float, risks: list[tuple[int, float]]
    ) -> tuple[int, dict[Route, int], dict[int, int | None]]:
        """For each pattern: sum(share[t] for its live tunnels t) + given_up[pattern] >= 1 (equation 17)."""
        bps, unit_bps = needed_bps(pair), self._search.topology.capacity_bps.max()
        shares = {route: self.solver.add_column(len(route) * bps / unit_bps, most=1) for route in routes}
        given_up_by_pattern: dict[int, int | None] = {}
        for pattern, probability in enumerate(chances):
            is_all = pattern == len(chances) - 1
            if pattern and (probability > 0 or is_all):
                terms = [(column, 1) for bit, column in enumerate(shares.values()) if pattern >> bit & 1]
                given_up_by_pattern[pattern] = None
                if probability <= allowance and not is_all:
                    given_up_by_pattern[pattern] = column = self.solver.add_column(0, most=1)
                    self.binaries.append(column)
                    risks.append((column, probability / allowance))
                    terms.append((column, 1))
                self.solver.add_row(terms, lower=1)
        return bps, shares, given_up_by_pattern

    def _pattern_probabilities(self, routes: list[Route]) -> list[float]:
        """By the set of live routes, as a bit mask: the probability that exactly those are alive."""
        topology, everything = self._search.topology, (1 << len(routes)) - 1
        masks = [topology.risks_of(route) for route in routes]
        holds_by_victims: dict[int, float] = defaultdict(lambda: 1.0)
        for risk, probability in enumerate(topology.risks.probability):
            holds_by_victims[sum((mask >> risk & 1) << bit for bit, mask in enumerate(masks))] *= 1 - probability
        chances = [0.0] * everything + [1.0]
        for victims, holds in holds_by_victims.items():
            for pattern in range(everything + 1):
                if pattern & victims:
                    chances[pattern & ~victims] += chances[pattern] * (1 - holds)
                    chances[pattern] *= holds
        return chances

    def limit_link_load(self) -> None:
        """For each arc and period: sum(share[t] * bandwidth for tunnels t over the arc) <= free (equation 14)."""
        residual = self._search.admitted.residual
        windows = [demand.window for demand, _ in self._pairs]
        windows += (entry.window for entry in self._search.admitted.entry_by_id.values())
        for period in residual.busiest_periods(windows):
            terms_by_arc: dict[int, list[tuple[int, float]]] = defaultdict(list)
            for demand, pairs in self._pairs:
                span = residual.periods(demand.window)
                for bps, shares, _ in pairs if span.start <= period < span.stop else ():
                    for route, column in shares.items():
                        for arc in route:
                            terms_by_arc[arc].append((column, bps / residual.capacity_bps[arc]))
            during = Window(residual.times[period], [*residual.times, math.inf][period + 1])
            for arc, terms in terms_by_arc.items():
                free_bps = min(residual.free_on(arc, during))
                self.solver.add_row(terms, upper=free_bps / residual.capacity_bps[arc])

    def entries(self, values: list[float]) -> Iterator[Entry]:
        for demand, pairs in self._pairs:
            routings = []
            for bps, shares, given_up_by_pattern in pairs:
                served = (
                    each for each, column in given_up_by_pattern.items() if column is None or values[column] < 0.5
                )
                serving_sets = [[bit for bit in range(len(shares)) if pattern >> bit & 1] for pattern in served]
                parts = whole_bps([values[column] for column in shares.values()], serving_sets, bps)
                normal = tuple((route, part) for route, part in zip(shares, parts, strict=True) if part)
                routings.append(Routing(rounded_up(normal, bps), {}))
            yield self._search.admitted.entry(demand, routings)
