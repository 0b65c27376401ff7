"""The scheme `bate`: admit with a certificate, schedule, and precompute recovery."""

import math

from wanloom.model.classification import complete_demands
from wanloom.model.network import Network
from wanloom.model.plan import Plan
from wanloom.planner.admission import Reasons, admit_in_order
from wanloom.planner.batch import admit_batch, gap_to_bound
from wanloom.planner.book import Book
from wanloom.planner.crossings import Periods
from wanloom.planner.deadline import Deadline
from wanloom.planner.executor import Executor
from wanloom.planner.finishing import finish
from wanloom.planner.job import Job
from wanloom.planner.odds import Odds
from wanloom.planner.optimal import admit_optimally
from wanloom.planner.options import REWEIGHTING, Options
from wanloom.planner.recovery import Occupancy, recover, routings_with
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
    guaranteed = [demand for demand in job.demands if not job.scheme.carries(demand)]
    if job.earlier:
        reasons = keep_promises(search, job.earlier, guaranteed, job.may_drop)
        reasons |= _standing_rejections(job, job.earlier)
    waiting = [demand for demand in guaranteed if demand.id not in book.entry_by_id and demand.id not in reasons]
    if deadline.at == math.inf:  # Otherwise the time is better spent on admitting.
        search.candidates.prepare((Ends.of(pair) for demand in waiting for pair in demand.pairs), executor)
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
    book.commit()
    # A demand whose change was refused is in the book on its earlier terms.
    demands = [book.entry_by_id[d.id].demand if d.id in book.entry_by_id else d for d in job.demands]
    if demands != list(job.demands):
        demands = list(complete_demands(job.network, [demand.asked() for demand in demands], job.earlier))
    return finish(job, search, demands, reasons).model_copy(update={"gap": gap})


def start_search(network: Network, options: Options, earlier: Plan | None) -> Search:
    """With an empty book, that has the capacities less the scratch."""
    topology, tables = Topology(network.derated(options.scratch)), [Down()]
    if options.has_promises_in_tables:
        keeps_order = earlier and earlier.recovery not in ("none", *REWEIGHTING)
        tables = choose_tables(topology, earlier.down_by_table if earlier and keeps_order else ())
    return Search(Book(Odds(topology, tables), topology.capacity_bps), Candidates(topology, options.tunnels))


def reschedule(search: Search, options: Options, executor: Executor, deadline: Deadline) -> None:
    if options.scheduling == "availability":  # Standing copies get only the room that recovery leaves.
        book, tables = search.book, search.odds.down_by_table[1:]
        occupancy = Occupancy(search.topology, search, Periods(book.ledger, ()))
        fillings = recover(occupancy, tables, options.recovery, executor, deadline) if tables else []
        for name, routings in routings_with(occupancy, tables, fillings).items():
            book.put(book.entry(book.entry_by_id[name].demand, tuple(map(search.odds.placement, routings))))
    schedule(search, options.scheduling, deadline, executor.progress)


def _standing_rejections(job: Job, earlier: Plan) -> Reasons:
    """If nothing has changed that could make room, what was rejected stays so. Trying again would only move others."""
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
