"""The one way into the planner. Every scheme takes the same job, and its plan is audited before anyone sees it."""

from collections.abc import Callable, Collection, Sequence
from datetime import datetime

from wanloom.errors import InputError, Problem, quote, suggestion
from wanloom.model.audit import audit, require_sound
from wanloom.model.bookings import merged, snapshot
from wanloom.model.classification import complete_input
from wanloom.model.demand import Demand
from wanloom.model.network import Network
from wanloom.model.plan import Plan
from wanloom.planner.bate import plan_bate
from wanloom.planner.deadline import Deadline
from wanloom.planner.executor import Executor
from wanloom.planner.job import Job
from wanloom.planner.options import Options

Scheme = Callable[[Job], Plan]
"""Its plan has all admitted demands in `demands`, whatever their windows."""
SCHEMES: dict[str, Scheme] = {"bate": plan_bate}


def make_plan(
    network: Network,
    demands: Sequence[Demand],
    scheme: str,
    options: Options,
    executor: Executor,
    deadline: Deadline,
    *,
    at: datetime | None,
    previous: Plan | None,
    may_drop: Collection[str] | bool,
) -> Plan:
    if scheme not in SCHEMES:
        raise InputError(Problem("bad-value", f"scheme is {quote(scheme)}; choose {' or '.join(SCHEMES)}"))
    require_bandwidth(demands)
    earlier = opened(previous)
    droppable = _droppable(may_drop, earlier)
    network, demands = complete_input(derated(network, options.overhead), [each.asked() for each in demands], earlier)
    plan = SCHEMES[scheme](Job(network, demands, options, executor, deadline, earlier, droppable))
    return released(plan.model_copy(update={"timed_out": deadline.was_hit or None}), scheme, options, at)


def opened(previous: Plan | None) -> Plan | None:
    """With its bookings among its demands. Raises CheckError if it fails its audit."""
    if previous is None:
        return None
    require_sound(previous, "the earlier plan")
    return merged(previous)


def released(plan: Plan, scheme: str, options: Options, at: datetime | None) -> Plan:
    plan = snapshot(plan.model_copy(update={"scheme": scheme, **options.as_recorded()}), at)
    if faults := audit(plan).faults:
        raise AssertionError(f"the scheme {scheme} made a plan that fails its audit: {faults[0]}")
    return plan


def require_bandwidth(demands: Sequence[Demand]) -> None:
    if empty := [demand for demand in demands if not all(pair.bandwidth_bps for pair in demand.pairs)]:
        raise InputError(*(Problem("bad-value", f"demand {quote(d.id)} has a pair with no bandwidth") for d in empty))


def _droppable(may_drop: Collection[str] | bool, earlier: Plan | None) -> Collection[str]:
    if may_drop and not earlier:
        raise InputError(
            Problem("bad-value", "only the promises of an earlier plan can be dropped; give it with --from")
        )
    known = {demand.id for demand in earlier.demands} if earlier else set()
    names = (
        (known if may_drop else set())
        if isinstance(may_drop, bool)
        else {may_drop}
        if isinstance(may_drop, str)
        else set(may_drop)
    )
    if stranger := min(names - known, default=None):
        message = f"{quote(stranger)} may be dropped, but is no demand of the earlier plan{suggestion(stranger, known)}"
        raise InputError(Problem("unknown-demand", message))
    return names


def derated(network: Network, overhead: float) -> Network:
    def net(bps: float | None) -> int | None:
        return None if bps is None else int(round(bps * (1 - overhead), 3))

    links = (
        link.model_copy(
            update={"capacity_bps": net(link.capacity_bps), "reverse_capacity_bps": net(link.reverse_capacity_bps)}
        )
        for link in network.links
    )
    return network.model_copy(update={"links": tuple(links)})
