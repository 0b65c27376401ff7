"""The one way into the planner. Every scheme takes the same input, and its plan is audited before anyone sees it."""

from collections.abc import Callable, Sequence
from typing import get_args

from wanloom.errors import InputError, Problem, quote
from wanloom.model.audit import audit
from wanloom.model.classification import complete_input
from wanloom.model.demand import Demand
from wanloom.model.network import Network
from wanloom.model.plan import Plan
from wanloom.planner.bate import plan_bate
from wanloom.planner.options import Options, Recovery
from wanloom.progress import Progress

Scheme = Callable[[Network, Sequence[Demand], Options, Progress], Plan]
SCHEMES: dict[str, Scheme] = {"bate": plan_bate}


def make_plan(network: Network, demands: Sequence[Demand], options: Options, progress: Progress) -> Plan:
    if problems := _request_problems(demands, options):
        raise InputError(*problems)
    network, demands = complete_input(_derated(network, options.overhead), demands)
    plan = SCHEMES[options.scheme](network, demands, options, progress)
    plan = plan.model_copy(
        update={"scheme": options.scheme, "recovery": options.recovery, "overhead": options.overhead}
    )
    if faults := audit(plan).faults:
        raise AssertionError(f"the scheme {options.scheme} made a plan that fails its audit: {faults[0]}")
    return plan


def _request_problems(demands: Sequence[Demand], options: Options) -> list[Problem]:
    choices = (("scheme", options.scheme, tuple(SCHEMES)), ("recovery", options.recovery, get_args(Recovery)))
    messages = [
        f"{name} is {quote(value)}; choose {' or '.join(known)}" for name, value, known in choices if value not in known
    ]
    if not 0 <= options.overhead < 1:
        messages.append(f"overhead is {options.overhead}; it must be a share from 0 to below 1, such as 0.02")
    empty = (demand for demand in demands if not all(pair.bandwidth_bps for pair in demand.pairs))
    messages += [f"demand {quote(demand.id)} has a pair with no bandwidth" for demand in empty]
    return [Problem("bad-value", message) for message in messages]


def _derated(network: Network, overhead: float) -> Network:
    def net(bps: float | None) -> int | None:
        return None if bps is None else int(round(bps * (1 - overhead), 3))

    links = (
        link.model_copy(
            update={"capacity_bps": net(link.capacity_bps), "reverse_capacity_bps": net(link.reverse_capacity_bps)}
        )
        for link in network.links
    )
    return network.model_copy(update={"links": tuple(links)})
