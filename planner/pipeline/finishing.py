"""From the admitted set to a plan: carry the other demands in what is left, fill the tables, and assemble it all."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from wanloom.model.checks.load import rounding_overloads
from wanloom.model.demand import Demand
from wanloom.model.plan import NORMAL, Plan, PlannedDemand, PlannedPair
from wanloom.model.queueing import is_low_latency
from wanloom.planner.admission.rejection import NOT_TRIED, missing_path
from wanloom.planner.carrying.classes import Allowed, ClassAllocation, ClassAllocator
from wanloom.planner.carrying.rule_limits import within_rule_limits
from wanloom.planner.options import REWEIGHTING, Recovery
from wanloom.planner.paths.ends import NOTHING_DOWN
from wanloom.planner.paths.topology import Amounts, Topology
from wanloom.planner.pipeline.assembly import PlanContents, assemble
from wanloom.planner.pipeline.job import Job
from wanloom.planner.pipeline.plan_size import is_too_large
from wanloom.planner.placement.search import Search
from wanloom.planner.protection.recovery import Occupancy, recover, routings_with
from wanloom.planner.protection.routed_demands import RoutedDemand
from wanloom.planner.state.crossings import Periods
from wanloom.planner.state.failover_tables import Down, single_failures
from wanloom.planner.state.rule_budget import RuleBudget
from wanloom.planner.state.rule_counts import RuleCounts, rules_of

_NO_RULES = "a site on its way has no room for its rules under its rule_limit"
_NO_BOUND = "the low-latency queue is a promise, which only the scheme bate makes; use that, or the reserved queue"


def finish(job: Job, search: Search, demands: Sequence[Demand], reasons: Mapping[str, str]) -> Plan:
    """The plan for the admitted set as it is.

    `demands` have everything assigned, and `reasons` are for rejected promises.
    """
    builder = _PlanBuilder(job, search, demands, reasons)
    if builder.carried and builder.classes.allocator.keeps_to_rule_limits:
        return within_rule_limits(builder.classes, builder.plan, job.scheme.counted)
    return builder.plan(None)


def failover_tables(search: Search, recovery: Recovery) -> Sequence[Down]:
    return single_failures(search.topology) if recovery in REWEIGHTING else search.loss_model.down_by_table[1:]


class _PlanBuilder:
    """Builds the plan, and builds it again with less of what is not promised until the switches can take it."""

    def __init__(self, job: Job, search: Search, demands: Sequence[Demand], reasons: Mapping[str, str]) -> None:
        self._job, self._search, self._demands, self._reasons = job, search, demands, reasons
        self.classes = job.scheme.class_allocator(Topology(job.network) if job.options.scratch else search.topology)
        self.carried = [demand for demand in demands if job.scheme.carries(demand)]
        search.admitted.residual.open(demand.window for demand in self.carried)
        self.classes.candidates.prepare(
            (search.topology.ends(pair) for d in self.carried for pair in d.pairs), job.executor
        )
        self._bare: set[str] = set()
        """The promises that get neither recovery nor balanced backups, as a rule_limit has no room for those."""

    def plan(self, allowed: Allowed | None) -> Plan:
        margins: dict[Down, Amounts] = defaultdict(lambda: np.zeros_like(self.classes.topology.capacity_bps))
        plan = self._build(allowed, margins)
        while True:
            if self._strip_promises(plan):
                plan = self._build(allowed, margins)
            elif not self._job.deadline.was_hit and self._widen_margins(plan, margins):
                narrower = self._build(allowed, margins)
                plan = plan if self._job.deadline.was_hit else narrower
            else:
                return plan

    def _widen_margins(self, plan: Plan, margins: dict[Down, Amounts]) -> bool:
        """Where rounding to slots may overload a link, keep that much of it from what is not promised.

        A promise's own splits fit the slots. Says whether any margin grew.
        """
        topology = self.classes.topology
        cells = [(plan.down_by_table[o.table], topology.arc_by_hop[o.hop], o) for o in rounding_overloads(plan)]
        cells = [(down, arc, overload) for down, arc, overload in cells if margins[down][arc] < overload.capacity_bps]
        # An overload with nothing down shows in most tables too.
        for down, arc, overload in [cell for cell in cells if not cell[0]] or cells:
            margins[down][arc] += margins[down][arc] + math.ceil(overload.bps - overload.capacity_bps)
        return bool(cells)

    def _strip_promises(self, plan: Plan) -> bool:
        """At a site that the promises take past its rule_limit, leave them only the rules that admission counted."""
        promises = (demand for demand in plan.demands if demand.is_promise)
        counts = rules_of(self.classes.topology, plan, self._job.scheme.counted, promises)
        if not (full := counts.above_limits().keys()) or not full.isdisjoint(self._least_rules.above_limits()):
            return False
        costly = {
            name
            for name, rules in counts.rules_by_demand.items()
            if name not in self._bare and any(rule.site in full and rule not in self._least_rules for rule in rules)
        }
        self._bare |= costly
        return bool(costly)

    @cached_property
    def _least_rules(self) -> RuleCounts:
        entry_by_id = self._search.admitted.entry_by_id
        placed = ((each, entry_by_id[each.id].routings) for each in self._demands if each.id in entry_by_id)
        return RuleBudget(self._search.loss_model, self._job.scheme.counted, placed).counts

    def _build(self, allowed: Allowed | None, margins: Mapping[Down, Amounts]) -> Plan:
        job, classes, carried, admitted = self._job, self.classes, self.carried, self._search.admitted
        deadline = job.deadline.part(0.7)  # The rest is for recovery.
        periods = Periods(
            admitted.residual, [*(e.window for e in admitted.entry_by_id.values()), *(d.window for d in carried)]
        )
        occupancy = Occupancy(classes.topology, self._search, periods, margins=margins, passed_over=self._bare)
        free_bps = periods.least(occupancy.free_bps(NORMAL)) - margins[Down()]
        sharing = [demand for demand in carried if not is_low_latency(demand)]
        shares = classes.share(sharing, periods, free_bps, deadline, allowed, admitted.entry_by_id.values())
        normals = [each.normal for each in shares.routed_by_id.values()] + [
            each.normal for each in admitted.entry_by_id.values()
        ]
        occupancy = occupancy._replace(
            tiers=classes.tiers(list(shares.routed_by_id.values())),
            may_search=not is_too_large(tuple(dict(own)) for normal in normals for own in normal),
        )
        granted = {demand.id: _as_granted(demand, shares.routed_by_id.get(demand.id)) for demand in carried}
        refused = (demand for demand in carried if demand.id not in shares.routed_by_id)
        reasons = {
            **self._reasons,
            **{d.id: _refusal(classes, d, allowed, shares, is_late=deadline.was_hit) for d in refused},
        }
        demands, recovery = [granted.get(d.id, d) for d in self._demands], job.options.recovery
        tables = failover_tables(self._search, recovery)
        # Recovery only adds to a promise. But where a certificate is a bound, more tunnels can make it a looser one.
        for method in ("none" if self._bare and recovery in REWEIGHTING else recovery, "none"):
            fillings = recover(occupancy, tables, method, job.executor, job.deadline)
            routings = routings_with(occupancy, tables, fillings)
            contents = PlanContents(demands, routings, reasons, tables, fillings, self._bare)
            plan = assemble(classes.topology, contents, job.executor, job.earlier)
            if all(demand.availability >= demand.required_availability for demand in plan.demands if demand.admitted):
                break
        return plan.model_copy(update={"figures": shares.figures or None})


def _as_granted(demand: Demand, routed: RoutedDemand | None) -> PlannedDemand:
    granted_bps = [want.bps for want in routed.claim.wants] if routed else [0] * len(demand.pairs)
    pairs = [
        PlannedPair(**dict(pair) | {"bandwidth_bps": min(bps, pair.bandwidth_bps), "requested_bps": pair.bandwidth_bps})
        for pair, bps in zip(demand.pairs, granted_bps, strict=True)
    ]
    terms = {"required_availability": 0, "requested_availability": demand.required_availability, "pairs": pairs}
    return PlannedDemand.model_validate(dict(demand) | terms | {"admitted": routed is not None})


def _refusal(
    classes: ClassAllocator, demand: Demand, allowed: Allowed | None, shares: ClassAllocation, *, is_late: bool
) -> str:
    if is_low_latency(demand):
        return _NO_BOUND
    if reason := missing_path(classes.topology, classes.candidates, demand):
        return reason
    legs = (leg for ends in classes.topology.every_ends(demand) for leg, _ in ends.legs(NOTHING_DOWN, 1))
    if allowed is not None and not any((demand.traffic_class, leg) in allowed for leg in legs):
        return _NO_RULES
    return NOT_TRIED if is_late else shares.reasons.get(demand.id, classes.allocator.refusal)
