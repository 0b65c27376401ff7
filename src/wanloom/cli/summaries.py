"""What each command prints at its end."""

from collections import Counter
from dataclasses import asdict
from pathlib import Path
from typing import Any

from wanloom.api import BundleSummary
from wanloom.bmv2_testbed.scenarios import Verification
from wanloom.cli.console import MAX_LINES_SHOWN, say, say_table, shortened
from wanloom.compiler.compilation import PLAN_FILE
from wanloom.errors import counted
from wanloom.formats.plan_file import read_plan
from wanloom.model.checks.audit import describe_down
from wanloom.model.difference import Difference, differences
from wanloom.model.network import Network
from wanloom.model.plan import Plan
from wanloom.report import summary

_REJECTIONS_SHOWN = 5


def plan_json(plan: Plan, previous: Plan | None) -> dict[str, Any]:
    asked = (*plan.demands, *plan.bookings)
    admitted = [demand for demand in asked if demand.admitted and not demand.is_best_effort]
    carried = [demand for demand in asked if demand.admitted and demand.is_best_effort]
    found = {
        "sites": len(plan.network.sites),
        "switches": len(plan.network.switch_by_name),
        "demands": len(asked),
        "admitted": len(admitted),
        "carried": len(carried),
        "booked": len(plan.bookings),
        "requested_bps": round(sum(demand.asked_bps for demand in asked)),
        "admitted_bps": round(sum(demand.bandwidth_bps for demand in admitted)),
        "carried_bps": round(sum(demand.bandwidth_bps for demand in carried)),
        "rejected": [{"id": demand.id, "reason": demand.reason} for demand in asked if not demand.admitted],
        "figures": plan.figures or {},
        "offered_utilisation": (table := summary.most_offered(plan)) and table.offered_utilisation,
        "timed_out": bool(plan.timed_out),
        "gap": plan.gap and {**plan.gap.model_dump(), "share": plan.gap.share},
    }
    return found | ({"changes": list(map(asdict, differences(previous, plan)))} if previous else {})


def bundle_json(bundle: BundleSummary) -> dict[str, Any]:
    return {"folder": str(bundle.folder), "rules": bundle.counts_by_target, "omissions": bundle.omissions}


def say_plan(plan: Plan, previous: Plan | None) -> None:
    say(summary.admission_lines(plan), "bold")
    say(f"  {line}" for line in summary.planning_lines(plan))
    refused = (demand for demand in plan.demands if not demand.admitted)
    rejections = [f"{'Not carried' if d.is_best_effort else 'Rejected'} {d.id}: {d.reason}" for d in refused]
    say(f"  {line}" for line in shortened(rejections, _REJECTIONS_SHOWN, ", each with its reason in the plan"))
    short = (d for d in (*plan.demands, *plan.bookings) if d.admitted and d.is_best_effort and not d.meets_target)
    shortfalls = [f"Short {demand.id}: {summary.what_it_gets(demand)}" for demand in short]
    say(f"  {line}" for line in shortened(shortfalls, _REJECTIONS_SHOWN, ", each with what it gets in the plan"))
    tables, backups = counted(len(plan.failover), "failover table"), counted(len(plan.backups), "local backup")
    say([f"  Recovery: {tables} and {backups}."])
    say(f"  {line}" for line in [summary.assigned_line(plan)] if line)
    if previous:
        say_differences(differences(previous, plan))


def say_differences(found: list[Difference]) -> None:
    counts = Counter(each.kind for each in found)
    parts = [
        f"{count:,} {'with other failover only' if kind == 'failover' else kind}" for kind, count in counts.items()
    ]
    say([f"Since the earlier plan: {', '.join(parts) or 'no demand has changed'}."], "bold")
    listed = (each for each in found if each.kind != "failover")
    lines = [f"{each.kind.capitalize()} {each.demand}{': ' * bool(each.detail)}{each.detail}" for each in listed]
    say(f"  {line}" for line in shortened(lines, MAX_LINES_SHOWN, "; --json lists them all"))


def say_bundle(bundle: BundleSummary, network: Network) -> None:
    say(summary.rules_lines(bundle.counts_by_target, network), "bold")
    say((f"  Not expressed on {omission}." for omission in bundle.omissions), "yellow")


def say_rules_by_switch(bundle: BundleSummary, network: Network) -> None:
    """Print a table of each switch's rule counts, with the fullest first."""
    by_target = bundle.counts_by_target
    columns = [(target, kind) for target, by_switch in by_target.items() for kind in next(iter(by_switch.values()))]
    counts = {name: [by_target[target][name][kind] for target, kind in columns] for name in by_target[columns[0][0]]}
    switches = sorted(counts, key=lambda name: -sum(counts[name]))
    rows = [[name, *(f"{count:,}" for count in counts[name])] for name in switches[:MAX_LINES_SHOWN]]
    say_table([summary.switch_word(network), *map("\n".join, columns)], rows)
    if more := len(switches) - len(rows):
        say([f"... and {more:,} more; --json lists them all"])


def say_verification(verification: Verification, folder: Path, *, by_default: bool) -> None:
    """Print the verdict on the bundle in `folder`."""
    say([summary.verdict_line(verification)], "bold green" if verification.ok else "bold red")
    if by_default and verification.on == "model":
        say(
            ["  Packets need the target ovs or p4, and a switch. On Debian: apt-get install openvswitch-switch"],
            "yellow",
        )
    # A broken rule shows in many states. Each fault is printed once, with the first of them.
    line_by_fault: dict[str, str] = {}
    network = None if verification.ok else read_plan(folder / PLAN_FILE).network
    for scenario in verification.scenarios:
        for fault in scenario.faults:
            line_by_fault.setdefault(
                fault.rpartition(" [")[0] or fault, f"with {describe_down(frozenset(scenario.down), network)}: {fault}"
            )
    lines = shortened(list(line_by_fault.values()), MAX_LINES_SHOWN, "; --json lists them all")
    say(f"  {line}" for line in (*lines, *summary.measurement_lines(verification), *verification.method))
