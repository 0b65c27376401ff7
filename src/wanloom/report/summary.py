"""The few sentences that the terminal and the report both open with."""

import statistics
from collections.abc import Mapping

from wanloom.bmv2_testbed.scenarios import Verification
from wanloom.errors import counted
from wanloom.model.plan import Plan
from wanloom.model.quantities import format_bandwidth, format_moment

CountsByTarget = Mapping[str, Mapping[str, Mapping[str, int]]]
_NAME_BY_BACK_END = {"model": "the model", "ovs": "Open vSwitch", "bmv2": "BMv2"}


def admission_line(plan: Plan) -> str:
    """Only for a plan that has passed its audit."""
    asked = (*plan.demands, *plan.bookings)
    admitted = [demand for demand in asked if demand.admitted]
    asked_bps, given_bps = (sum(demand.bandwidth_bps for demand in some) for some in (asked, admitted))
    # Rounded down, so that 100% means all of it.
    share = f" ({given_bps * 1000 // asked_bps / 10:.1f}%)" if asked_bps else ""
    refused = sum(demand.keeps_earlier_terms for demand in admitted)
    return (
        f"Admitted {len(admitted):,} of {counted(len(asked), 'demand')}"
        f"{f', {refused:,} only on earlier terms' if refused else ''}: "
        f"{format_bandwidth(given_bps)} of {format_bandwidth(asked_bps)}{share}."
    )


def planning_lines(plan: Plan) -> list[str]:
    """The snapshot, the gap and the time limit, where there are any."""
    lines = []
    if plan.bookings:
        present, moment = (
            sum(each.admitted for each in plan.demands),
            format_moment(plan.at) if plan.at else "the start",
        )
        lines.append(
            f"The plan shows the {present:,} that hold at {moment}; {len(plan.bookings):,} are booked for other times."
        )
    if plan.gap and plan.gap.measure == "demands":
        undecided = round(plan.gap.bound - plan.gap.achieved)
        lines.append(f"The solver left {counted(undecided, 'demand')} undecided: a gap of {plan.gap.share:.1%}.")
    elif plan.gap:
        most = (
            format_bandwidth(plan.gap.bound) if plan.gap.measure == "bandwidth" else f"a price of {plan.gap.bound:,.2f}"
        )
        lines.append(f"No plan can admit more than {most}: a gap of {plan.gap.share:.1%}.")
    if plan.timed_out:
        lines.append("A time limit ended the search. What is admitted is certified all the same.")
    return lines


def assigned_line(plan: Plan) -> str | None:
    network = plan.network
    ports = sum("port" in each.assigned for site in network.sites for each in site.attachments)
    ports += sum(field in link.assigned for link in network.links for field in ("a_port", "b_port"))
    matches = sum("match" in pair.assigned for pair in plan.pair_by_key.values())
    parts = [counted(ports, "port")] * bool(ports) + [f"the match of {counted(matches, 'pair')}"] * bool(matches)
    return f"wanloom chose {' and '.join(parts)}; give your own before using real switches." if parts else None


def rules_lines(counts_by_target: CountsByTarget) -> list[str]:
    lines = []
    for target, by_site in counts_by_target.items():
        kinds = next(iter(by_site.values()), {})
        totals = ", ".join(f"{sum(counts[kind] for counts in by_site.values()):,} {kind}" for kind in kinds)
        lines.append(f"Compiled {target} for {counted(len(by_site), 'site')}: {totals}.")
    return lines


def verdict_line(verification: Verification) -> str:
    scenarios, back_end = verification.scenarios, _NAME_BY_BACK_END[verification.on]
    if not verification.ok:
        failed = sum(not scenario.ok for scenario in scenarios)
        return f"FAILED on {back_end}: faults in {counted(failed, 'state')}."
    if verification.on == "model":
        return f"Verified on the model only, in {counted(len(scenarios), 'state')}. No packet was sent."
    return f"Verified on {back_end} with packets, in {counted(len(scenarios), 'state')}."


def measurement_lines(verification: Verification) -> list[str]:
    sent = sum(scenario.packets_sent for scenario in verification.scenarios)
    if verification.on == "model" or not sent:
        return []
    received = sum(scenario.packets_received for scenario in verification.scenarios)
    lines = [f"Packets: {sent:,} sent, {received:,} received."]
    if verification.ok and received < sent:
        lines[0] += " The rest were lost at the moment of a cut, or where the plan has no way through."
    if outages := [each.outage_ms for each in verification.scenarios if each.outage_ms is not None]:
        median_ms, longest_ms = statistics.median(outages), max(outages)
        lines.append(
            f"Outage in {counted(len(outages), 'cut')}: median {median_ms:.0f} ms, longest {longest_ms:.0f} ms."
        )
    return lines
