"""What a plan means for one demand, or for one link, home, switch or site."""

import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

from wanloom.errors import InputError, Problem, quote, suggestion
from wanloom.model.bookings import merged
from wanloom.model.certificates.availability import DIGITS
from wanloom.model.certificates.exposure import Cause, Exposure, minutes_a_year, risk_names
from wanloom.model.certificates.risks import risks_of
from wanloom.model.checks.audit import require_sound
from wanloom.model.checks.problems import unknown
from wanloom.model.checks.queues import queue_load
from wanloom.model.demand import Demand
from wanloom.model.naming import Kind, kind_of
from wanloom.model.network import Hop
from wanloom.model.plan import NORMAL, PairKey, Plan, PlannedDemand, pair_keys
from wanloom.model.quantities import format_bandwidth
from wanloom.model.queueing import is_low_latency, queue_size_bits
from wanloom.model.rates import entering_rates, entry_shares, is_served, live_reservations
from wanloom.planner.online import headroom
from wanloom.progress import Progress, silent

_USUAL_ADDITIONS = (0.25, 1.0)


@dataclass(frozen=True)
class TunnelTraffic:
    """A pair's traffic on one tunnel. With no sites, it is dropped. `spare_bps` is reserved on top of it.

    `sites` are switches. `switch` is where the traffic enters, and None if no home of its source is up.
    """

    pair: int
    sites: tuple[str, ...]
    links: tuple[str, ...]
    bps: float
    reserved: bool
    spare_bps: float = 0
    switch: str | None = None


@dataclass(frozen=True)
class Failure:
    """A link, risk group, home, switch or site that is down by itself, and where the demand's traffic goes then."""

    name: str
    served: bool
    flows: tuple[TunnelTraffic, ...]


@dataclass(frozen=True)
class Explanation:
    """What a plan gives one demand, or why it refused it.

    The fields up to `margin` are for a demand that has rules, and the rest for one whose request was refused.

    `failures` are those that move its traffic. `margin` is the factor by which all failure probabilities may be too low
    before its target is missed, and None if it has none or no factor would do that. `bottleneck` is what is in the way
    as the plan stands, and None if it would fit now. A low-latency demand may also fit with a smaller burst, or in
    a network with another queueing budget.
    """

    demand: PlannedDemand
    verdict: Literal["admitted", "carried", "rejected", "not carried"]
    flows: tuple[TunnelTraffic, ...] = ()
    failures: tuple[Failure, ...] = ()
    outage_minutes_a_year: float | None = None
    allowed_minutes_a_year: float | None = None
    causes: tuple[Cause, ...] = ()
    margin: float | None = None
    bottleneck: str | None = None
    most_bandwidth_bps: float | None = None
    best_target: float | None = None
    most_burst_bytes: int | None = None
    queueing_budget_ms: float | None = None


@dataclass(frozen=True)
class Direction:
    """The load on one direction of the link or home `over`. A home's far end is its attachment.

    `traffic_bps` is with nothing down. `most_reserved_bps` is in the table for `fullest_with`. Only a home may have no
    capacity. If low-latency demands use it, they put up to `most_queued_bytes` in a queue that holds `queue_bytes`.
    """

    src: str
    dst: str
    capacity_bps: float | None
    traffic_bps: float
    most_reserved_bps: float
    fullest_with: tuple[str, ...]
    over: str = ""
    most_queued_bytes: float | None = None
    queue_bytes: float | None = None


@dataclass(frozen=True)
class Dependent:
    """A demand that depends on a link, home, switch or site.

    `reserved_bps` is on tunnels that need it with nothing down, and `failover_bps` the most in any table.
    """

    demand: str
    reserved_bps: float
    failover_bps: float
    served_without: bool


@dataclass(frozen=True)
class Addition:
    """Extra capacity on a link or home, and the rejected demands that would then fit beside every promise."""

    added_bps: float
    admits: tuple[str, ...]
    admitted_bps: float


@dataclass(frozen=True)
class LinkExplanation:
    """The load of a link, home, switch or site, who depends on it, and what more capacity would admit.

    `directions` are of the plan's snapshot, and for a switch or site of all its links and homes. `fit_already` are
    rejected demands that need no addition.
    """

    link: str
    directions: tuple[Direction, ...]
    dependents: tuple[Dependent, ...]
    rejected: int
    fit_already: tuple[str, ...]
    additions: tuple[Addition, ...]
    kind: Kind = "link"


def explain(plan: Plan, demand: str) -> Explanation:
    """Explain what a plan gives a demand, or why it refused it.

    Raises InputError if the plan has no such demand, and CheckError if the plan fails `check`.
    """
    by_id, name = {each.id: each for each in (*plan.demands, *plan.bookings)}, unicodedata.normalize("NFC", demand)
    if name not in by_id:
        kind = kind_of(plan.network, name)
        mend = f"; for the {kind}, write --link {name}" if kind else suggestion(name, by_id)
        raise InputError(Problem("unknown-demand", f"{quote(name)} is no demand of the plan{mend}"))
    require_sound(plan)
    whole = merged(plan)
    found = next(each for each in whole.demands if each.id == name)
    if found.admitted:
        return _with_rules(whole, found)
    return Explanation(found, "not carried", bottleneck=found.reason) if found.is_best_effort else _refused(plan, found)


def _with_rules(plan: Plan, demand: PlannedDemand) -> Explanation:
    exposure, target = Exposure(plan, demand), demand.asked_availability
    allowance = round(1 - target, DIGITS) if target else None
    kept = allowance if allowance is not None and exposure.loss <= allowance else None
    normal, failures = _flows(plan, exposure.keys, frozenset()), []
    risks = risks_of(plan.network)
    for name, risk in zip(risk_names(risks), risks, strict=True):
        flows = _flows(plan, exposure.keys, frozenset(risk.parts))
        if [replace(each, spare_bps=0) for each in flows] != [replace(each, spare_bps=0) for each in normal]:
            failures.append(Failure(name, all(each.reserved for each in flows), flows))
    return Explanation(
        demand,
        "admitted" if demand.is_promise else "carried",
        normal,
        tuple(failures),
        minutes_a_year(exposure.loss),
        None if allowance is None else minutes_a_year(allowance),
        tuple(exposure.causes(kept)),
        None if kept is None else exposure.margin(kept),
    )


def _flows(plan: Plan, keys: Sequence[PairKey], down: frozenset[str]) -> tuple[TunnelTraffic, ...]:
    return tuple(flow for key in keys for flow in _pair_flows(plan, key, down))


def _pair_flows(plan: Plan, key: PairKey, down: frozenset[str]) -> Iterator[TunnelTraffic]:
    table = plan.active_table(down)
    rates_by_switch, live = entering_rates(plan, key, table, down), live_reservations(plan, key, table, down)
    if not rates_by_switch:
        yield TunnelTraffic(key.pair, (), (), plan.pair_by_key[key].bandwidth_bps, False)
    for switch, rates in rates_by_switch.items():
        for name, bps in sorted(rates.reserved_bps.items(), key=lambda each: (-each[1], each[0])):
            tunnel = plan.tunnels[name]
            yield TunnelTraffic(key.pair, tunnel.sites, tunnel.links, bps, True, live[name] - bps, switch)
        if rates.unreserved_bps:
            way = plan.tunnels[rates.fallback] if rates.fallback else None
            sites, links = (way.sites, way.links) if way else ((), ())
            yield TunnelTraffic(key.pair, sites, links, rates.unreserved_bps, False, switch=switch)


def _refused(plan: Plan, demand: PlannedDemand) -> Explanation:
    planner = headroom.planner_of(plan)
    asked = headroom.beside_held(planner, demand.asked())
    if (decision := planner.what_if(asked)).admitted:
        terms = asked.bandwidth_bps, asked.required_availability
        return Explanation(demand, "rejected", most_bandwidth_bps=terms[0], best_target=terms[1])
    return Explanation(
        demand,
        "rejected",
        bottleneck=decision.reason,
        most_bandwidth_bps=headroom.most_bandwidth(planner, asked),
        best_target=headroom.best_target(planner, asked),
        most_burst_bytes=headroom.most_burst(planner, asked) if is_low_latency(asked) else None,
        queueing_budget_ms=headroom.better_budget(plan, asked) if is_low_latency(asked) else None,
    )


def explain_link(
    plan: Plan, link: str, *, add_bps: Sequence[float] | None = None, progress: Progress = silent
) -> LinkExplanation:
    """Explain the load of a link, home, switch or site, who depends on it, and what more capacity would admit.

    `add_bps` are the additions to try on a link, or on a home with a capacity: by default a quarter of that capacity,
    and all of it again.

    Raises InputError if the plan has nothing of that name, and CheckError if the plan fails `check`.
    """
    network, name = plan.network, unicodedata.normalize("NFC", link)
    if not (kind := kind_of(network, name)):
        raise InputError(unknown("link, home, switch or site", name, network.parts_by_name, "--link names", ()))
    require_sound(plan)
    parts = network.parts_by_name[name]
    directions = list(_with_queues(plan, (way for part in sorted(parts) for way in _directions(plan, part))))
    capacities = [way.capacity_bps for way in directions if way.capacity_bps is not None and way.over == name]
    if add_bps and not capacities:
        raise InputError(Problem("bad-value", f"the {kind} {quote(name)} has no capacity for --add to add to"))
    if add_bps is None:
        add_bps = [max(capacities) * share for share in _USUAL_ADDITIONS if capacities]
    refused = [each.asked() for each in plan.demands if not each.admitted and not each.is_best_effort]
    fitting, additions = _additions(plan, name, refused, add_bps, progress) if refused and add_bps else ([], [])
    dependents = sorted(_dependents(merged(plan), parts), key=lambda each: (each.served_without, -each.reserved_bps))
    return LinkExplanation(
        name, tuple(directions), tuple(dependents), len(refused), tuple(fitting), tuple(additions), kind
    )


def _additions(
    plan: Plan, link: str, refused: list[Demand], add_bps: Sequence[float], progress: Progress
) -> tuple[list[str], list[Addition]]:
    """The rejected demands that fit already, and those that each addition of capacity admits.

    What fits anyway is admitted first, so that no addition gets the credit. Next is what a smaller one admitted.
    """
    planner = headroom.growing_planner_of(plan, plan.network, headroom.widened(plan.network, link, max(add_bps)))
    fitting = [each.id for each in headroom.admitted_in_turn(planner, refused, "Trying what was rejected", progress)]
    gained, additions = list[Demand](), []
    for bps in sorted(set(add_bps)):
        planner.grow_to(headroom.widened(plan.network, link, bps))
        gained += headroom.admitted_in_turn(planner, refused, f"Trying with {format_bandwidth(bps)} more", progress)
        additions.append(Addition(bps, tuple(each.id for each in gained), sum(each.bandwidth_bps for each in gained)))
    return fitting, additions


def _directions(plan: Plan, part: str) -> list[Direction]:
    if link := plan.network.link_by_name.get(part):
        return [_link_direction(plan, Hop(switch, part)) for switch in (link.a, link.b)]
    return _home_directions(plan, part)


def _with_queues(plan: Plan, directions: Iterable[Direction]) -> Iterator[Direction]:
    loads = [queue_load(plan, demand) for demand in plan.demands if demand.admitted and is_low_latency(demand)]
    for way in directions:
        if by_demand := [load[hop] for load in loads if (hop := Hop(way.src, way.over)) in load]:
            most_bits = max(map(sum, zip(*by_demand, strict=True)))
            size_bits = queue_size_bits(way.capacity_bps or 0, plan.network.budget_ms)
            way = replace(way, most_queued_bytes=float(most_bits) / 8, queue_bytes=size_bits / 8)
        yield way


def _link_direction(plan: Plan, hop: Hop) -> Direction:
    crossing = {name for name, tunnel in plan.tunnels.items() if hop.link in tunnel.links and hop in tunnel.hops}
    keys = [key for key in plan.pair_by_key if crossing.intersection(plan.tunnels_of(key))]
    load = _load(plan, keys, lambda _, by_tunnel: sum(bps for name, bps in by_tunnel.items() if name in crossing))
    link = plan.network.link_by_name[hop.link]
    return Direction(hop.site, link.far_end(hop.site), link.capacity_from(hop.site), *load, hop.link)


def _home_directions(plan: Plan, name: str) -> list[Direction]:
    """From its site, a home holds the whole bandwidth of all its attachment's pairs. Towards it, no pair has more."""
    home, pairs = plan.network.home_by_name[name], plan.pair_by_key
    attachment = next(each for each, own in plan.network.homes_by_switch[home.switch].items() if own.name == name)
    leaving, arriving = (
        [key for key, ends in plan.homes_by_pair.items() if ends[end].by_switch.get(home.switch) == home]
        for end in (0, 1)
    )

    def arriving_bps(key: PairKey, by_tunnel: Mapping[str, float]) -> float:
        ending = (bps for tunnel, bps in by_tunnel.items() if plan.tunnels[tunnel].sites[-1] == home.switch)
        return min(sum(ending), pairs[key].bandwidth_bps)

    entering_bps = sum(entry_shares(plan, key, frozenset()).get(home.switch, 0) for key in leaving)
    held_bps = sum(pairs[key].bandwidth_bps for key in leaving)
    return [
        Direction(attachment, home.switch, home.capacity_bps, entering_bps, held_bps, (), name),
        Direction(home.switch, attachment, home.capacity_bps, *_load(plan, arriving, arriving_bps), name),
    ]


def _load(
    plan: Plan, keys: Sequence[PairKey], load_of: Callable[[PairKey, Mapping[str, float]], float]
) -> tuple[float, float, tuple[str, ...]]:
    """These pairs' traffic with nothing down, the most that they reserve in any table, and that table's state.

    `load_of` gives the part of a pair's rates, by tunnel, that counts.
    """
    traffic_bps, reserved_bps = 0.0, [0.0] * len(plan.down_by_table)
    for key in keys:
        entering = entering_rates(plan, key, NORMAL, frozenset()).values()
        traffic_bps += sum(load_of(key, rates.reserved_bps) for rates in entering)
        for table, down in enumerate(plan.down_by_table):
            reserved_bps[table] += load_of(key, live_reservations(plan, key, table, down))
    fullest = reserved_bps.index(max(reserved_bps))
    return traffic_bps, reserved_bps[fullest], tuple(plan.network.names_of(plan.down_by_table[fullest]))


def _dependents(plan: Plan, parts: frozenset[str]) -> list[Dependent]:
    """The demands with a reservation over these parts in any table, or that make way for others when they fail."""
    dependents = []
    for demand in (each for each in plan.demands if each.admitted):
        keys, bps_by_table = pair_keys(demand), defaultdict[int, float](float)
        for table in {NORMAL, *(table for key in keys for table in plan.changes_by_pair[key])}:
            for key in keys:
                live = live_reservations(plan, key, table, plan.down_by_table[table]).items()
                bps_by_table[table] += sum(bps for name, bps in live if not plan.is_alive(key, name, parts))
        served = is_served(plan, demand, parts)
        if any(bps_by_table.values()) or not served:
            dependents.append(Dependent(demand.id, bps_by_table[NORMAL], max(bps_by_table.values()), served))
    return dependents
