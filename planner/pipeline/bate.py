"""The scheme `bate`: admit with a certificate, schedule, and precompute recovery."""

import math
from dataclasses import replace
from enum import Enum, auto

from wanloom.executor import Executor
from wanloom.model.completion.classification import complete_demands
from wanloom.model.network import Network
from wanloom.model.plan import Plan
from wanloom.planner.admission.batch import admit_batch, gap_to_bound
from wanloom.planner.admission.one_demand import Reasons, admit_in_order
from wanloom.planner.admission.optimal import admit_optimally
from wanloom.planner.admission.replanning import keep_promises, mend_splits
from wanloom.planner.compute.deadline import Deadline
from wanloom.planner.options import REWEIGHTING, Options
from wanloom.planner.paths.topology import Topology
from wanloom.planner.paths.tunnels import Candidates
from wanloom.planner.pipeline.finishing import finish
from wanloom.planner.pipeline.job import Job
from wanloom.planner.placement.search import Search
from wanloom.planner.protection.recovery import keep_recovery
from wanloom.planner.scheduling import schedule
from wanloom.planner.state.admitted_set import AdmittedSet
from wanloom.planner.state.failover_tables import Down, choose_tables
from wanloom.planner.state.loss_model import LossModel
from wanloom.planner.state.rule_counts import rule_limits, rules_of


class _Counting(Enum):
    """Whose rules admission counts."""

    NO_ONE = auto()
    NEWCOMERS = auto()
    ALL = auto()


def plan_bate(job: Job) -> Plan:
    """Plan a job with the scheme `bate`.

    Rule limits decide nothing unless the plan would pass them, and for earlier promises only if those alone would.
    Admission can't foresee the rules that scheduling and recovery save, so counting always would turn more away.
    """
    if not rule_limits(job.network):
        return _plan(job, _Counting.NO_ONE)
    topology = Topology(job.network)
    for counting in (_Counting.NO_ONE, _Counting.NEWCOMERS) if job.earlier else (_Counting.NO_ONE,):
        trial = replace(job, deadline=Deadline(job.deadline.part(0.4).at))
        if not rules_of(topology, plan := _plan(trial, counting), job.scheme.counted).above_limits():
            if trial.deadline.was_hit:
                job.deadline.note_hit()
            return plan
    return _plan(job, _Counting.ALL)


def _plan(job: Job, counting: _Counting) -> Plan:
    options, executor, deadline = job.options, job.executor, job.deadline
    search = start_search(job.network, options, job.earlier)
    admitted, reasons, gap = search.admitted, Reasons(), None
    admitted.residual.open(demand.window for demand in (*job.demands, *(job.earlier.demands if job.earlier else ())))
    guaranteed = [demand for demand in job.demands if not job.scheme.carries(demand)]
    if counting is _Counting.ALL:
        admitted.count_rules(job.scheme.counted)
    if job.earlier:
        reasons = keep_promises(search, job.earlier, guaranteed, job.may_drop)
        reasons |= _standing_rejections(job, job.earlier)
    if counting is _Counting.NEWCOMERS:
        admitted.count_rules(job.scheme.counted)
    waiting = [demand for demand in guaranteed if demand.id not in admitted.entry_by_id and demand.id not in reasons]
    if deadline.at == math.inf:  # Otherwise the time is better spent on admitting.
        search.candidates.prepare((search.topology.ends(pair, d) for d in waiting for pair in d.pairs), executor)
    if options.admission == "batch":
        reasons |= admit_batch(search, waiting, options.objective, executor, deadline)
        gap = gap_to_bound(search, guaranteed, options.objective, deadline.part(0.3))
    elif options.admission == "optimal":
        rejected, gap = admit_optimally(search, waiting, deadline, executor.progress)
        reasons |= rejected
    else:
        queue = [(demand, None) for demand in waiting]
        reasons |= admit_in_order(search, queue, options.effort, deadline, executor.progress)
    reschedule(search, options, executor, deadline.part(0.5))  # Recovery matters more.
    mend_splits(search)
    admitted.commit()
    # A demand whose change was refused is in the admitted set on its earlier terms.
    demands = [admitted.entry_by_id[d.id].demand if d.id in admitted.entry_by_id else d for d in job.demands]
    if demands != list(job.demands):
        demands = list(complete_demands(job.network, [demand.asked() for demand in demands], job.earlier))
    return finish(job, search, demands, reasons).model_copy(update={"gap": gap})


def start_search(network: Network, options: Options, earlier: Plan | None) -> Search:
    """A search over an empty admitted set, which has the capacities less the scratch."""
    topology, tables = Topology(network.derated(options.scratch)), [Down()]
    if options.has_promises_in_tables:
        keeps_order = earlier and earlier.recovery not in ("none", *REWEIGHTING)
        tables = choose_tables(topology, earlier.down_by_table if earlier and keeps_order else ())
    return Search(
        AdmittedSet(LossModel(topology, tables), topology.capacity_bps), Candidates(topology, options.tunnels)
    )


def reschedule(search: Search, options: Options, executor: Executor, deadline: Deadline) -> None:
    # Standing copies get only the room that recovery leaves.
    if options.scheduling == "availability" and (tables := search.loss_model.down_by_table[1:]):
        keep_recovery(search, tables, options.recovery, executor, deadline)
    schedule(search, options.scheduling, deadline, executor.progress)


def _standing_rejections(job: Job, earlier: Plan) -> Reasons:
    """The earlier plan's rejections that still stand.

    If nothing has changed that could make room, what was rejected stays so. Trying again would only move others.
    """
    old_by_id = {demand.id: demand for demand in earlier.demands}
    same = {d.id: old_by_id[d.id] for d in job.demands if d.id in old_by_id and d.has_terms_of(old_by_id[d.id])}
    is_as_before = (
        job.network == earlier.network
        and all(getattr(earlier, name) == value for name, value in job.scheme.as_recorded().items())
        and all(demand.id in same for demand in earlier.demands if demand.is_promise)
        and not earlier.timed_out
    )
    rejected = (old for old in same.values() if is_as_before and not old.admitted and not old.is_best_effort)
    return {old.id: old.reason for old in rejected if old.reason}
