"""Headroom: what else a finished plan has room for. Every answer was tried on a planner that holds its promises."""

import contextlib
import math
from collections.abc import Sequence
from typing import Any, get_args

from wanloom.errors import CheckError
from wanloom.model.certificates.exposure import rounded_down
from wanloom.model.demand import Demand
from wanloom.model.network import Network
from wanloom.model.plan import Plan
from wanloom.model.queueing import least_burst_bits, stated_burst_bits
from wanloom.model.sites import Attachment
from wanloom.planner.online.growing import GrowingPlanner
from wanloom.planner.online.incremental import Decision, Planner
from wanloom.planner.options import Recovery, TunnelSelection
from wanloom.planner.state.rule_counts import rule_limits
from wanloom.progress import Progress, track

_LEAST_BPS = 1000
_TARGET_STEPS = 12
_BUDGETS_MS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 1.5, 2, 3, 5, 10, 20, 50, 100, 200, 500, 1000)
_BUDGETS_TRIED = 6


def planner_of(plan: Plan, network: Network | None = None) -> GrowingPlanner:
    """A planner that holds a plan's promises, with that plan's own options. Raises CheckError."""
    return growing_planner_of(plan, network or plan.network, network or plan.network)


def growing_planner_of(plan: Plan, network: Network, widest: Network) -> GrowingPlanner:
    """The same, in a network that may grow to the `widest`. A plan's capacities are net of the overhead already."""
    recorded = (("recovery", plan.recovery, Recovery), ("tunnels", plan.tunnel_selection, TunnelSelection))
    options: dict[str, Any] = {name: value for name, value, kind in recorded if value in get_args(kind)}
    options["admission"] = "fixed" if plan.admission == "fixed" else "online"
    options["scratch"] = min(plan.scratch or 0, 0.5)
    # A plan doesn't say which targets it was made for, but it fits the rule limits of those.
    for kinds in (["flows", "entries"], ["flows"], ["entries"])[: None if rule_limits(plan.network) else 1]:
        with contextlib.suppress(CheckError):
            return GrowingPlanner(network, widest=widest, previous=plan, rule_kinds=kinds, **options)
    raise CheckError("the planner can't take over this plan's promises, so can't tell what else would fit")


def with_bandwidth(demand: Demand, bps: float) -> Demand:
    """The demand scaled to this total bandwidth. Its pairs keep their proportions."""
    share = bps / demand.bandwidth_bps
    rates = (max(1, int(round(pair.bandwidth_bps * share, 3))) for pair in demand.pairs)
    pairs = (pair.model_copy(update={"bandwidth_bps": each}) for pair, each in zip(demand.pairs, rates, strict=True))
    return demand.model_copy(update={"pairs": tuple(pairs)})


def most_bandwidth(planner: Planner, refused: Demand) -> float | None:
    """The most bandwidth at which a refused demand fits with its target: of all its pairs together, to three digits."""

    def fits(bps: float) -> bool:
        return planner.what_if(with_bandwidth(refused, bps)).admitted

    low, high = rounded_down(min(_LEAST_BPS * len(refused.pairs), refused.bandwidth_bps / 2)), refused.bandwidth_bps
    if not fits(low):
        return None
    while (middle := max(rounded_down(math.sqrt(low * high)), _next_up(low))) < high:
        low, high = (middle, high) if fits(middle) else (low, middle)
    return with_bandwidth(refused, low).bandwidth_bps


def _next_up(bps: float) -> float:
    return bps + max(1, 10.0 ** (math.floor(math.log10(bps)) - 2))


def best_target(planner: Planner, refused: Demand) -> float | None:
    """The highest availability target at which a refused demand fits with its bandwidth.

    The share of the time that this target leaves has three digits.
    """

    def tried(loss: float) -> Decision:
        return planner.what_if(refused.model_copy(update={"required_availability": round(1 - loss, 14)}))

    def rounded_up(loss: float) -> float:
        return min(1, -rounded_down(-round(loss, 14)))

    if not (decision := tried(1)).admitted:
        return None
    kept, missed, best = rounded_up(1 - decision.availability), max(1 - refused.required_availability, 1e-13), None
    if tried(kept).admitted:
        best = kept
    for _ in range(_TARGET_STEPS):
        if not missed < (loss := rounded_up(math.sqrt(kept * missed))) < kept:
            break
        if not (decision := tried(loss)).admitted:
            missed = loss
            continue
        # What it was given is often better than what it asked for.
        given = rounded_up(1 - decision.availability)
        best = kept = given if missed < given < loss and tried(given).admitted else loss
    return None if best is None or best == 1 else round(1 - best, 14)


def most_burst(planner: Planner, refused: Demand) -> int | None:
    """The largest burst, in bytes, with which a refused low-latency demand fits. Meters take whole kbit."""

    def fits(kbit: int) -> bool:
        return planner.what_if(refused.model_copy(update={"burst_bytes": 125 * kbit})).admitted

    low = min(map(least_burst_bits, refused.pairs)) // 1000
    high = int(max(stated_burst_bits(refused, pair) or 0 for pair in refused.pairs)) // 1000
    if low >= high or not fits(low):
        return None
    while (middle := (low + high) // 2) > low:
        low, high = (middle, high) if fits(middle) else (low, middle)
    return 125 * low


def better_budget(plan: Plan, refused: Demand) -> float | None:
    """A queueing budget near the plan's, in ms, with which a refused low-latency demand fits beside every promise.

    A larger one gives queues more room, and a smaller one leaves more of a `max_latency` for the links.
    """
    is_bounded, now_ms = any(pair.max_latency_ms is not None for pair in refused.pairs), plan.network.budget_ms
    tried = [ms for ms in _BUDGETS_MS if ms > now_ms][:_BUDGETS_TRIED]
    tried += [ms for ms in reversed(_BUDGETS_MS) if ms < now_ms and is_bounded][:_BUDGETS_TRIED]
    for ms in sorted(tried, key=lambda each: abs(math.log(each / now_ms))):
        with contextlib.suppress(CheckError):  # Another promise may not hold with it.
            if planner_of(plan, plan.network.model_copy(update={"queueing_budget_ms": ms})).what_if(refused).admitted:
                return ms
    return None


def widened(network: Network, name: str, more_bps: float) -> Network:
    """The network with that much more capacity on one link, in each direction that it has, or on one home."""
    if name not in network.link_by_name:
        return _with_wider_home(network, name, more_bps)
    link = network.link_by_name[name]
    capacities = {key: getattr(link, key) for key in ("capacity_bps", "reverse_capacity_bps")}
    is_dark = not any(capacities.values())
    wider = link.model_copy(update={k: v + more_bps for k, v in capacities.items() if v or (is_dark and v is not None)})
    return network.model_copy(update={"links": tuple(wider if each is link else each for each in network.links)})


def _with_wider_home(network: Network, name: str, more_bps: float) -> Network:
    def wider(attachment: Attachment) -> Attachment:
        homes = (
            home.model_copy(update={"capacity_bps": (home.capacity_bps or 0) + more_bps}) if home.name == name else home
            for home in attachment.homes
        )
        return attachment.model_copy(update={"homes": tuple(homes)})

    sites = (each.model_copy(update={"attachments": tuple(map(wider, each.attachments))}) for each in network.sites)
    return network.model_copy(update={"sites": tuple(sites)})


def beside_held(planner: Planner, demand: Demand, rivals: Sequence[str] = ()) -> Demand:
    """The demand, diverse only from those that the planner holds: of the ones that it names, and of these `rivals`."""
    if not (names := dict.fromkeys((*demand.diverse_from, *rivals))):
        return demand
    held = {each.id for each in planner.demands}
    return demand.model_copy(update={"diverse_from": tuple(name for name in names if name in held)})


def admitted_in_turn(planner: Planner, demands: Sequence[Demand], stage: str, progress: Progress) -> list[Demand]:
    """Those that fit, in this order, and that the planner doesn't hold yet.

    Of two that must be diverse, the later keeps away from the earlier.
    """
    held, admitted, named_by = {each.id for each in planner.demands}, list[Demand](), dict[str, list[str]]()
    for demand in (each for each in demands if each.id in held):
        for name in demand.diverse_from:
            named_by.setdefault(name, []).append(demand.id)
    for demand in track([each for each in demands if each.id not in held], stage, progress):
        if planner.admit(beside_held(planner, demand, named_by.get(demand.id, ()))).admitted:
            admitted.append(demand)
            for name in demand.diverse_from:
                named_by.setdefault(name, []).append(demand.id)
    return admitted
