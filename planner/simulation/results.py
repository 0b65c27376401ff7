"""The results of a simulation: run every scheme, and reduce the records of all runs to figures."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from wanloom.executor import MIN_STEPS_FOR_PROCESSES, Executor
from wanloom.model.certificates.availability import Vector
from wanloom.planner.pipeline.scheme_registry import Scheme
from wanloom.planner.scoring import earnings, has_prices, meets_target, price_of
from wanloom.planner.simulation.engine import RunRecord, trace
from wanloom.planner.simulation.estimates import Estimate, estimate
from wanloom.planner.simulation.setting import DAY_S, Setting

_ARRIVALS_WORTH_PROCESSES = 2000


@dataclass(frozen=True, slots=True)
class Outcome:
    """The result for one demand in one run.

    Shares are of its request, and `availability` of the time in which it had all of it.
    """

    run: int
    demand: str
    verdict: Literal["admitted", "carried", "rejected"]
    start_s: float
    end_s: float
    bandwidth_bps: float
    target: float
    granted: float
    delivered: float
    availability: float
    meets_target: bool
    price: float
    profit: float


@dataclass(frozen=True)
class TargetResult:
    """The results of the admitted or carried demands that have one availability target.

    `availability` is over all of their time.
    """

    target: float
    is_promise: bool
    availability: Estimate
    meeting_target: Estimate


@dataclass(frozen=True)
class SchemeResult:
    """The results of a scheme while failures come `stress` times as often as it assumes.

    All figures but `profit` are shares. `admitted` are the demands that got a promise, `promises_kept` those of them
    that met their target, and `granted` the bandwidth given, with or without one. `profit_share` is of all prices.
    `fairness` is Jain's index of the shares that were delivered.
    """

    scheme: str
    stress: float
    admitted: Estimate
    promises_kept: Estimate | None
    granted: Estimate
    meeting_target: Estimate
    profit: Estimate
    profit_share: Estimate
    mean_utilisation: Estimate
    max_utilisation: Estimate
    fairness: Estimate
    targets: tuple[TargetResult, ...]
    outcomes: tuple[Outcome, ...]


@dataclass(frozen=True)
class Simulation:
    """The results of a whole simulation, for each scheme and stress.

    `arrivals` are those of all runs. `unseen` is the most of them that left before some scheme's next round.
    """

    days: float
    runs: int
    seed: int
    is_timeline: bool
    arrivals: int
    unseen: int
    results: tuple[SchemeResult, ...]


def simulated(setting: Setting, scheme_by_text: dict[str, Scheme], executor: Executor) -> Simulation:
    pieces = [(scheme, run) for scheme in scheme_by_text.values() for run in range(setting.runs)]
    arrivals = len(setting.demands) if setting.is_timeline else setting.horizon_s / setting.mean_interval_s
    steps = round(len(pieces) * arrivals / _ARRIVALS_WORTH_PROCESSES * MIN_STEPS_FOR_PROCESSES)
    traces, results = executor.map(_trace, setting, pieces, "Simulating", steps), list[SchemeResult]()
    by_scheme = [traces[start : start + setting.runs] for start in range(0, len(traces), setting.runs)]
    for text, own in zip(scheme_by_text, by_scheme, strict=True):
        results += (_result(text, setting, stress, own) for stress in range(len(setting.factors)))
    return Simulation(
        setting.horizon_s / DAY_S,
        setting.runs,
        setting.seed,
        setting.is_timeline,
        sum(len(each.visits) for each in by_scheme[0]),
        max(sum(int((each.judged_s == 0).sum()) for each in own) for own in by_scheme),
        tuple(results),
    )


def _trace(setting: Setting, piece: tuple[Scheme, int]) -> RunRecord:
    return trace(setting, *piece)


def _result(scheme: str, setting: Setting, stress: int, traces: Sequence[RunRecord]) -> SchemeResult:
    is_priced = has_prices(setting.demands)
    runs = [list(_outcomes(each, run, stress, is_priced)) for run, each in enumerate(traces, 1)]
    busy = [(own, each.judged_s[each.judged_s > 0]) for own, each in zip(runs, traces, strict=True) if own]

    def over_runs(values: Sequence[float]) -> Estimate:
        return estimate(values or [0])

    promises = [[each for each in own if each.verdict == "admitted"] for own in runs]
    kept = [_mean([each.meets_target for each in own]) for own in promises if own]
    return SchemeResult(
        scheme,
        setting.factors[stress],
        admitted=over_runs([_mean([each.verdict == "admitted" for each in own]) for own, _ in busy]),
        promises_kept=estimate(kept) if kept else None,
        granted=over_runs([_mean([e.granted for e in own], s * [e.bandwidth_bps for e in own]) for own, s in busy]),
        meeting_target=over_runs([_mean([each.meets_target for each in own]) for own, _ in busy]),
        profit=estimate([math.fsum(each.profit for each in own) for own in runs], math.inf),
        profit_share=over_runs([sum(e.profit for e in own) / (sum(e.price for e in own) or 1) for own, _ in busy]),
        mean_utilisation=estimate([each.mean_utilisation for each in traces]),
        max_utilisation=estimate([each.max_utilisation for each in traces]),
        fairness=over_runs([_jain(np.array([each.delivered for each in own])) for own, _ in busy]),
        targets=tuple(_targets(busy)),
        outcomes=tuple(each for own in runs for each in own),
    )


def _outcomes(found: RunRecord, run: int, stress: int, is_priced: bool) -> Iterator[Outcome]:
    shares = np.array([found.granted, found.delivered[stress], found.availability[stress]]).T.tolist()
    for index in np.flatnonzero(found.judged_s).tolist():
        (demand, start_s, end_s), (granted, delivered, availability) = found.visits[index], shares[index]
        yield Outcome(
            run,
            demand.id,
            "admitted" if found.is_promised[index] else "carried" if granted else "rejected",
            start_s,
            end_s,
            demand.bandwidth_bps,
            demand.required_availability,
            granted,
            delivered,
            availability,
            meets_target(demand, availability),
            price := price_of(demand, is_priced=is_priced),
            earnings(demand, price, granted, availability),
        )


def _targets(runs: Sequence[tuple[list[Outcome], Vector]]) -> Iterator[TargetResult]:
    by_kind: dict[tuple[bool, float], dict[int, list[tuple[Outcome, float]]]] = {}
    for own, judged_s in runs:
        for each, time_s in zip(own, judged_s.tolist(), strict=True):
            if each.verdict != "rejected":
                by_run = by_kind.setdefault((each.verdict == "carried", each.target), {})
                by_run.setdefault(each.run, []).append((each, time_s))
    for (is_carried, target), by_run in sorted(by_kind.items()):
        times = [_mean([e.availability for e, _ in own], np.array([s for _, s in own])) for own in by_run.values()]
        met = [_mean([each.meets_target for each, _ in own]) for own in by_run.values()]
        yield TargetResult(target, not is_carried, estimate(times), estimate(met))


def _mean(values: Sequence[float], weights: Vector | None = None) -> float:
    return min(1.0, float(np.average(values, weights=weights)))


def _jain(shares: Vector) -> float:
    return min(1.0, float(shares.sum() ** 2 / (len(shares) * (shares @ shares)))) if shares.any() else 0.0
