"""From a book of promises to a plan: carry the other demands in what is left, fill the tables, and assemble it all."""

from collections.abc import Mapping, Sequence
from functools import partial

from wanloom.model.demand import Demand
from wanloom.model.plan import NORMAL, Plan, PlannedDemand, PlannedPair
from wanloom.planner.assembly import Contents, assemble
from wanloom.planner.carrying.classes import Allowed, Carrier
from wanloom.planner.carrying.rule_limits import within_rule_limits
from wanloom.planner.crossings import Periods
from wanloom.planner.holdings import Holding
from wanloom.planner.job import Job
from wanloom.planner.options import REWEIGHTING, Recovery
from wanloom.planner.recovery import Occupancy, recover, routings_with
from wanloom.planner.rejection import NOT_TRIED, missing_path
from wanloom.planner.search import Search
from wanloom.planner.tables import Down, single_links
from wanloom.planner.topology import Ends, Topology

_NO_RULES = "a site on its way has no room for its rules under its rule_limit"


def finish(job: Job, search: Search, demands: Sequence[Demand], reasons: Mapping[str, str]) -> Plan:
    """The plan for the book as it is. `demands` have everything assigned, and `reasons` are for rejected promises."""
    carrier = job.scheme.carrier(Topology(job.network) if job.options.scratch else search.topology)
    carried = [demand for demand in demands if job.scheme.carries(demand)]
    search.book.ledger.open(demand.window for demand in carried)
    carrier.candidates.prepare((Ends.of(pair) for demand in carried for pair in demand.pairs), job.executor)
    build = partial(_build, job, search, carrier, demands, carried, reasons)
    if carried and job.count_rules and carrier.sharing.keeps_to_rule_limits:
        return within_rule_limits(carrier, build, job.count_rules)
    return build(None)


def failover_tables(search: Search, recovery: Recovery) -> Sequence[Down]:
    return single_links(search.topology) if recovery in REWEIGHTING else search.odds.down_by_table[1:]


def _build(
    job: Job,
    search: Search,
    carrier: Carrier,
    demands: Sequence[Demand],
    carried: Sequence[Demand],
    reasons: Mapping[str, str],
    allowed: Allowed | None,
) -> Plan:
    book, deadline = search.book, job.deadline.part(0.7)  # The rest is for recovery.
    periods = Periods(book.ledger, [*(e.window for e in book.entry_by_id.values()), *(d.window for d in carried)])
    occupancy = Occupancy(carrier.topology, search, periods)
    shares = carrier.share(carried, periods, periods.least(occupancy.free_bps(NORMAL)), deadline, allowed)
    occupancy = occupancy._replace(tiers=carrier.tiers(list(shares.holding_by_id.values())))
    granted = {demand.id: _as_granted(demand, shares.holding_by_id.get(demand.id)) for demand in carried}
    refused = (demand for demand in carried if demand.id not in shares.holding_by_id)
    reasons = {**reasons, **{d.id: _refusal(carrier, d, allowed, is_late=deadline.was_hit) for d in refused}}
    demands, tables = [granted.get(d.id, d) for d in demands], failover_tables(search, job.options.recovery)
    # Recovery only adds to a promise. But where a certificate is a bound, more tunnels can make it a looser one.
    for method in (job.options.recovery, "none"):
        fillings = recover(occupancy, tables, method, job.executor, job.deadline)
        contents = Contents(demands, routings_with(occupancy, tables, fillings), reasons, tables, fillings)
        plan = assemble(carrier.topology, contents, job.executor, job.earlier)
        if all(demand.availability >= demand.required_availability for demand in plan.demands if demand.admitted):
            break
    return plan.model_copy(update={"figures": shares.figures or None})


def _as_granted(demand: Demand, holding: Holding | None) -> PlannedDemand:
    granted_bps = [want.bps for want in holding.claim.wants] if holding else [0] * len(demand.pairs)
    pairs = [
        PlannedPair(**dict(pair) | {"bandwidth_bps": min(bps, pair.bandwidth_bps), "requested_bps": pair.bandwidth_bps})
        for pair, bps in zip(demand.pairs, granted_bps, strict=True)
    ]
    terms = {"required_availability": 0, "requested_availability": demand.required_availability, "pairs": pairs}
    return PlannedDemand(**dict(demand) | terms, admitted=holding is not None)


def _refusal(carrier: Carrier, demand: Demand, allowed: Allowed | None, *, is_late: bool) -> str:
    if reason := missing_path(carrier.topology, carrier.candidates, demand):
        return reason
    if allowed is not None and not any((demand.traffic_class, Ends.of(pair)) in allowed for pair in demand.pairs):
        return _NO_RULES
    return NOT_TRIED if is_late else carrier.sharing.refusal
