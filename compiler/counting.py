"""How many rules a plan needs, without writing them or holding them to any limit."""

from collections.abc import Iterator

from wanloom.compiler.lowering import lower
from wanloom.compiler.ovs.pipeline import Pipeline
from wanloom.compiler.p4.pipeline import site_entries
from wanloom.compiler.ports import port_uses
from wanloom.compiler.program import SwitchProgram
from wanloom.compiler.settings import Settings
from wanloom.model.plan import Plan


def _pipelines(plan: Plan) -> Iterator[tuple[SwitchProgram, Pipeline]]:
    settings = Settings()
    return ((program, Pipeline(program.site.name, settings)) for program in lower(plan, settings.labels))


def limited_rules(plan: Plan) -> dict[str, int]:
    """By site, its flows or its P4 entries, whichever are more. Needs a plan with everything assigned."""
    counts = {}
    for program, pipeline in _pipelines(plan):
        ports = [port.number for port in port_uses(plan.network, program.site) if port.rate_bps is not None]
        entries = sum("meter" not in entry for entry in site_entries(program, ports))
        counts[program.site.name] = max(len(pipeline.flows(program)), entries)
    return counts


def openflow_rules(plan: Plan) -> dict[str, int]:
    """By site, its flows, groups and meters."""
    return {
        program.site.name: len(pipeline.flows(program)) + len(pipeline.groups(program)) + len(pipeline.meters(program))
        for program, pipeline in _pipelines(plan)
    }
