"""report.html: one file that works offline."""

from wanloom.bmv2_testbed.scenarios import Verification
from wanloom.model.plan import Plan
from wanloom.model.quantities import format_availability, format_bandwidth, format_moment
from wanloom.report import summary
from wanloom.templates import render

MAX_FAULTS_SHOWN = 10


def render_report(plan: Plan, counts_by_target: summary.CountsByTarget, verification: Verification | None) -> str:
    if verification:
        verdict = summary.verdict_line(verification)
        details = [*summary.measurement_lines(verification), *verification.method]
    else:
        verdict, details = "Not verified.", ["Run wanloom verify on this folder."]
    return render(
        "report.html",
        plan=plan,
        admission=summary.admission_lines(plan),
        what_it_gets=summary.what_it_gets,
        verdict=verdict,
        details=[
            *summary.planning_lines(plan),
            *details,
            *summary.rules_lines(counts_by_target),
            *filter(None, [summary.assigned_line(plan)]),
        ],
        verification=verification,
        counts_by_target=counts_by_target,
        max_faults=MAX_FAULTS_SHOWN,
        moment=format_moment,
        bandwidth=format_bandwidth,
        availability=format_availability,
    )
