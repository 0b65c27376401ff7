"""The scheme `bate`: admit with a certificate, schedule, and precompute recovery."""

import math
from collections.abc import Mapping, Sequence

from wanloom.model.classification import complete_demands
from wanloom.model.demand import Demand
from wanloom.model.network import Network
from wanloom.model.plan import Plan
from wanloom.planner.admission import Reasons, admit_in_order
from wanloom.planner.assembly import assemble
from wanloom.planner.batch import admit_batch, gap_to_bound
from wanloom.planner.book import Book
from wanloom.planner.deadline import Deadline
from wanloom.planner.executor import Executor
from wanloom.planner.job import Job
from wanloom.planner.odds import Odds
from wanloom.planner.optimal import admit_optimally
from wanloom.planner.options import Options
from wanloom.planner.recovery import recover
from wanloom.planner.replanning import keep_promises
from wanloom.planner.scheduling import schedule
from wanloom.planner.search import Search
from wanloom.planner.tables import Down, choose_tables
from wanloom.planner.topology import Ends, Topology
from wanloom.planner.tunnels import Candidates


def plan_bate(job: Job) -> Plan:
    options, executor, deadline = job.options, job.executor, job.deadline
    search = start_search(job.network, options, job.earlier)
    book, reasons, gap = search.book, Reasons(), None
    book.ledger.open(demand.window for demand in (*job.demands, *(job.earlier.demands if job.earlier else ())))
    if job.earlier:
        reasons = keep_promises(search, job.earlier, job.demands, job.may_drop)
        reasons |= _standing_rejections(job, job.earlier)
    waiting = [demand for demand in job.demands if demand.id not in book.entry_by_id and demand.id not in reasons]
    if deadline.at == math.inf:  # Otherwise the time is better spent on admitting.
        search.candidates.prepare((Ends.of(pair) for demand in waiting for pair in demand.pairs), executor)
    if options.admission == "batch":
        reasons |= admit_batch(search, waiting, options.objective, executor, deadline)
        gap = gap_to_bound(search, job.demands, options.objective, deadline.part(0.3))
    elif options.admission == "optimal":
        rejected, gap = admit_optimally(search, waiting, deadline, executor.progress)
        reasons |= rejected
    else:
        queue = [(demand, None) for demand in waiting]
        reasons |= admit_in_order(search, queue, options.effort, deadline, executor.progress)
    reschedule(search, options, executor, deadline.part(0.5))  # Recovery matters more.
    book.commit()
    # A demand whose change was refused is in the book on its earlier terms.
    demands = [book.entry_by_id[d.id].demand if d.id in book.entry_by_id else d for d in job.demands]
    if demands != list(job.demands):
        demands = list(complete_demands(job.network, [demand.asked() for demand in demands], job.earlier))
    plan = finish(search, demands, reasons, options, executor, deadline, job.earlier)
    return plan.model_copy(update={"gap": gap})


def start_search(network: Network, options: Options, earlier: Plan | None) -> Search:
    topology = Topology(network)
    earlier_tables = earlier.down_by_table if earlier and earlier.recovery != "none" else ()
    tables = [Down()] if options.recovery == "none" else choose_tables(topology, earlier_tables)
    return Search(Book(Odds(topology, tables), topology.capacity_bps), Candidates(topology, options.tunnels))


def reschedule(search: Search, options: Options, executor: Executor, deadline: Deadline) -> None:
    if options.scheduling == "availability":  # Standing copies get only the room that recovery leaves.
        book = search.book
        for name, routings in recover(search, options.recovery, executor, deadline).items():
            book.put(book.entry(book.entry_by_id[name].demand, tuple(map(search.odds.placement, routings))))
    schedule(search, options.scheduling, deadline, executor.progress)


def finish(
    search: Search,
    demands: Sequence[Demand],
    reasons: Mapping[str, str],
    options: Options,
    executor: Executor,
    deadline: Deadline,
    earlier: Plan | None,
) -> Plan:
    """The plan for the book as it is. `demands` have everything assigned."""
    routings = recover(search, options.recovery, executor, deadline)
    plan = assemble(search.odds, demands, routings, reasons, executor, earlier)
    # Recovery only adds to a promise. But where a certificate is a bound, more tunnels can make it a looser one.
    if any(demand.admitted and demand.availability < demand.required_availability for demand in plan.demands):
        routings = recover(search, "none", executor, deadline)
        plan = assemble(search.odds, demands, routings, reasons, executor, earlier)
    return plan


def _standing_rejections(job: Job, earlier: Plan) -> Reasons:
    """If nothing has changed that could make room, what was rejected stays so. Trying again would only move others."""
    old_by_id = {demand.id: demand for demand in earlier.demands}
    same = {d.id: old_by_id[d.id] for d in job.demands if d.id in old_by_id and d.has_terms_of(old_by_id[d.id])}
    is_as_before = (
        job.network == earlier.network
        and all(getattr(earlier, name) == value for name, value in job.options.as_recorded().items())
        and all(demand.id in same for demand in earlier.demands if demand.admitted)
        and not earlier.timed_out
    )
    rejected = (old for old in same.values() if is_as_before and not old.admitted)
    return {old.id: old.reason for old in rejected if old.reason}
