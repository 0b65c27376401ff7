"""The audit of any plan, from its own contents: routes, bounds, capacities, queues and certificates."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from wanloom.errors import CheckError, counted, quote
from wanloom.model.bookings import booking_faults, merged
from wanloom.model.checks.load import overloads
from wanloom.model.checks.path_rules import path_rule_faults
from wanloom.model.checks.routes import backup_faults, end_faults, name_faults
from wanloom.model.checks.table_load import FROM_SITE
from wanloom.model.checks.validation import demand_problems, network_problems
from wanloom.model.completion.precedence import overlap_problems
from wanloom.model.demand import LATENCY_TOLERANCE_MS, Pair
from wanloom.model.network import Network, Tunnel
from wanloom.model.plan import BANDWIDTH_TOLERANCE, Plan
from wanloom.model.quantities import format_bandwidth, format_moment, format_size
from wanloom.model.queueing import hop_delay_ms, queues_on

PROBABILITY_TOLERANCE = 1e-12
"""Room for another tool's floating-point sums. The certificates that wanloom writes need none."""


@dataclass(frozen=True)
class Audit:
    """The result of checking a plan. Certificates are recomputed only if everything that the plan names exists."""

    faults: tuple[str, ...]
    availability_by_demand: dict[str, float]

    @property
    def ok(self) -> bool:
        return not self.faults


def audit(plan: Plan) -> Audit:
    """Check a plan and recompute its certificates.

    Bookings are audited with the snapshot's demands, over every interval.
    """
    from wanloom.model.certificates.availability import certify  # It loads NumPy, which a broker does without.

    if faults := list(booking_faults(plan)):
        return Audit(tuple(faults), {})
    plan = merged(plan)
    problems = network_problems(plan.network) or demand_problems(plan.network, plan.demands)
    if faults := [problem.message for problem in problems] or name_faults(plan) or end_faults(plan):
        return Audit(tuple(faults), {})
    certificates = certify(plan)
    faults = [
        *_table_faults(plan),
        *backup_faults(plan),
        *_pair_faults(plan),
        *path_rule_faults(plan),
        *_match_faults(plan),
        *_capacity_faults(plan),
        *_queue_faults(plan),
        *_demand_faults(plan, certificates),
    ]
    return Audit(tuple(faults), certificates)


def faults_of(plan: Plan) -> tuple[str, ...]:
    """The faults that the audit finds. An object that has passed is audited again only if its contents have changed."""
    if (contents := _contents(plan)) == plan.sound_contents:
        return ()
    if not (faults := audit(plan).faults):
        plan.sound_contents[:] = contents
    return faults


def _contents(plan: Plan) -> list[object]:
    """A copy of all that can change in a plan. Its records are frozen, and compare at once with themselves."""
    long_ones: dict[str, Any] = {"tunnels": True, "backups": True, "failover": {"__all__": {"changes"}}}
    rest, changes = (
        plan.model_dump_json(exclude=long_ones, warnings=False),
        [tuple(each.changes) for each in plan.failover],
    )
    reserved = [own.copy() for by_pair in plan.reserved_by_pair.values() for own in by_pair]
    return [rest, dict(plan.tunnels), tuple(plan.backups), changes, reserved]


def failed_check(faults: Sequence[str], name: str = "the plan") -> CheckError:
    return CheckError("\n".join([f"{name} fails its check, with {counted(len(faults), 'fault')}:", *faults]))


def require_sound(plan: Plan, name: str = "the plan") -> None:
    if faults := faults_of(plan):
        raise failed_check(faults, name)


def describe_down(down: frozenset[str], network: Network | None = None) -> str:
    """A state in words. With its network, a switch or site stands for all its links and homes."""
    return f"{', '.join(network.names_of(down) if network else sorted(down)) or 'nothing'} down"


def _table_faults(plan: Plan) -> Iterator[str]:
    for number, down in enumerate(plan.down_by_table[1:], 1):
        if not down:
            yield f"failover table {number} has no link down, so the normal reservations would never apply"
        elif (active := plan.active_table(down)) != number:
            yield f"failover table {number} ({describe_down(down)}) can never be active; move it before table {active}"


def _pair_faults(plan: Plan) -> Iterator[str]:
    hop_ms = {demand.id: hop_delay_ms(plan.network, demand) for demand in plan.demands}
    for key, pair in plan.pair_by_key.items():
        if pair.requested_bps is not None and pair.bandwidth_bps > pair.requested_bps * (1 + BANDWIDTH_TOLERANCE):
            yield f"{plan.describe(key)} is granted more than it requested"
        for name in plan.tunnels_of(key) if pair.avoid or pair.max_latency_ms is not None else ():
            tunnel = plan.tunnels[name]
            if fault := bound_fault(plan.network, pair, tunnel, (), hop_ms[key.demand]):
                yield f"{plan.describe(key)}: tunnel {quote(name)} {fault}"
            for index, (site, link) in enumerate(tunnel.hops):
                via = plan.backup(name, site, link)
                if via and (fault := bound_fault(plan.network, pair, via, tunnel.links[:index], hop_ms[key.demand])):
                    yield f"{plan.describe(key)}: the backup of tunnel {quote(name)} for link {quote(link)} {fault}"


def bound_fault(
    network: Network, pair: Pair, tunnel: Tunnel, links_before: tuple[str, ...], hop_ms: float = 0
) -> str | None:
    """How a tunnel breaks a pair's `avoid` or `max_latency`, if it does. Each queue on the way adds `hop_ms`."""
    last = network.homes(pair.dst, pair.dst_attachment).by_switch.get(tunnel.sites[-1])
    crossed = {*tunnel.sites, *tunnel.links, last and last.name}
    if avoided := next((name for name in pair.avoid if not crossed.isdisjoint(network.avoided([name]))), None):
        return f"crosses {quote(avoided)}, which the pair must avoid"
    queueing_ms = hop_ms and hop_ms * (len(links_before) + len(queues_on(network, pair, tunnel)))
    latency_ms = network.latency_ms(links_before + tunnel.links) + queueing_ms
    if pair.max_latency_ms is not None and latency_ms > pair.max_latency_ms + LATENCY_TOLERANCE_MS:
        in_queues = f" with {queueing_ms:g} ms in queues" if queueing_ms else ""
        return f"takes {latency_ms:g} ms{in_queues}, above the pair's max_latency of {pair.max_latency_ms:g} ms"
    return None


def _match_faults(plan: Plan) -> Iterator[str]:
    def near_attachment(pair: Pair) -> str | None:
        site = plan.network.site_by_name[pair.src]
        return site.attachment(pair.src_attachment).name if site.attachments else None

    pairs = {
        (index, position): pair.model_copy(update={"src_attachment": near_attachment(pair)})
        for index, demand in enumerate(plan.demands)
        for position, pair in enumerate(demand.pairs)
        if demand.admitted
    }
    return (problem.message for problem in overlap_problems(plan.demands, pairs))


def _capacity_faults(plan: Plan) -> Iterator[str]:
    for (site, link), table, bps, capacity_bps, since in overloads(plan):
        amounts = f"{format_bandwidth(bps)} reserved, of {format_bandwidth(capacity_bps)}"
        direction = f"link {quote(link)} from {site}"
        if link in plan.network.home_by_name:
            direction = f"home {quote(link)} towards its {'switch' if site == FROM_SITE else 'site'}"
        yield f"{direction} has {amounts}, {_when(plan, table, since)}"


def _queue_faults(plan: Plan) -> Iterator[str]:
    from wanloom.model.checks.queues import full_queues

    for (site, link), table, bits, size_bits, since in full_queues(plan):
        where = f"home {quote(link)}" if link in plan.network.home_by_name else f"link {quote(link)} from {site}"
        amounts = f"{format_size(bits / 8)} of bursts, of the {format_size(size_bits / 8)}"
        budget = f"that keep to the queueing_budget of {plan.network.budget_ms:g} ms"
        yield f"the low-latency queue of {where} may get {amounts} {budget}, {_when(plan, table, since)}"


def _when(plan: Plan, table: int, since: float) -> str:
    start = f", from {format_moment(datetime.fromtimestamp(since, UTC))}" if since > -math.inf else ""
    return f"with {describe_down(plan.down_by_table[table], plan.network)}{start}"


def _demand_faults(plan: Plan, certificates: dict[str, float]) -> Iterator[str]:
    for demand in plan.demands:
        name, claim, target = f"demand {quote(demand.id)}", demand.availability, demand.required_availability
        if not demand.admitted:
            if claim or demand.meets_target or any(bps for pair in demand.pairs for bps in pair.reserved_bps.values()):
                yield f"{name} is rejected, but has a reservation or an availability"
            continue
        certificate = certificates[demand.id]
        if certificate < target - (PROBABILITY_TOLERANCE if target < 1 else 0):
            yield f"{name} is admitted at {target}, but its reservations certify only {certificate}"
        elif claim > certificate + PROBABILITY_TOLERANCE:
            yield f"{name} claims an availability of {claim}, but its reservations certify only {certificate}"
        elif claim < target - PROBABILITY_TOLERANCE:
            yield f"{name} is admitted at {target}, but claims only {claim}"
        if demand.meets_target and certificate < (demand.requested_availability or 0) - PROBABILITY_TOLERANCE:
            yield f"{name} is said to meet {demand.requested_availability}, but certifies only {certificate}"
        elif demand.meets_target and not demand.is_granted_in_full:
            yield f"{name} is said to meet its target, but is granted less than it requested"
