"""The planner's entry point. Every scheme takes the same job, and its plan is audited before anyone sees it."""

import warnings
from collections.abc import Collection, Sequence
from datetime import datetime

from wanloom.errors import CheckError, InputError, Problem, counted, quote, suggestion
from wanloom.executor import Executor
from wanloom.garbage import collection_paused
from wanloom.model.bookings import merged, snapshot
from wanloom.model.checks.audit import faults_of, require_sound
from wanloom.model.completion.classification import complete_input
from wanloom.model.demand import Demand
from wanloom.model.network import Network
from wanloom.model.plan import Plan
from wanloom.planner.compute.deadline import Deadline
from wanloom.planner.pipeline.bate import plan_bate, start_search
from wanloom.planner.pipeline.finishing import finish
from wanloom.planner.pipeline.job import Job
from wanloom.planner.pipeline.scheme_registry import Scheme
from wanloom.vectors import IS_COMPILED

_LARGE_JOB = 200_000
_NOT_COMPILED = (
    "warning: wanloom was installed with no C compiler, so this takes many times as long; "
    "install gcc and python3-dev, and then wanloom again"
)


def make_plan(
    network: Network,
    demands: Sequence[Demand],
    scheme: Scheme,
    executor: Executor,
    deadline: Deadline,
    *,
    at: datetime | None,
    previous: Plan | None,
    may_drop: Collection[str] | bool,
) -> Plan:
    earlier = opened(previous)
    droppable = _droppable(may_drop, earlier)
    require_bandwidth(demands := [each.asked() for each in demands])
    ids = {demand.id for demand in (*demands, *(earlier.demands if earlier else ()))}
    network, demands = complete_input(network.derated(scheme.options.overhead), demands, earlier, ids)
    if not IS_COMPILED and len(demands) * len(network.links) >= _LARGE_JOB:
        warnings.warn(_NOT_COMPILED, stacklevel=2)
    job = Job(network, demands, scheme, executor, deadline, earlier, droppable)
    plan = plan_bate(job) if scheme.promises else _plan_without_promises(job)
    return released(plan.model_copy(update={"timed_out": deadline.was_hit or None}), scheme, at)


def _plan_without_promises(job: Job) -> Plan:
    wanted = {demand.id for demand in job.demands if demand.traffic_class == "guaranteed"} - set(job.may_drop)
    if broken := [d.id for d in (job.earlier.demands if job.earlier else ()) if d.is_promise and d.id in wanted]:
        raise CheckError(
            f"{counted(len(broken), 'earlier promise')} can't be kept, such as that of demand {quote(broken[0])}: "
            f"the scheme {job.scheme.name} promises nothing. To carry them without, allow it with --may-drop-any."
        )
    return finish(job, start_search(job.network, job.options, job.earlier), job.demands, {})


def opened(previous: Plan | None) -> Plan | None:
    """An earlier plan, with its bookings among its demands. Raises CheckError if it fails its audit."""
    if previous is None:
        return None
    require_sound(previous, "the earlier plan")
    return merged(previous)


@collection_paused()
def released(plan: Plan, scheme: Scheme, at: datetime | None) -> Plan:
    """The audited snapshot of a plan at that time, with the scheme's options recorded.

    `plan` has all admitted demands in `demands`, whatever their windows.
    """
    plan = snapshot(plan.model_copy(update=scheme.as_recorded()), at)
    if faults := faults_of(plan):
        raise AssertionError(f"the scheme {scheme.name} made a plan that fails its audit: {faults[0]}")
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
