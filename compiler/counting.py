"""How many rules a plan needs, without writing them or holding them to any limit."""

from collections.abc import Iterator

from wanloom.compiler.lowering import lower
from wanloom.compiler.ovs.pipeline import Pipeline
from wanloom.compiler.p4.pipeline import site_entries
from wanloom.compiler.program import SwitchProgram
from wanloom.compiler.settings import Settings
from wanloom.model.plan import Plan


def _pipelines(plan: Plan) -> Iterator[tuple[SwitchProgram, Pipeline]]:
    settings = Settings()
    return ((program, Pipeline(program.site.name, settings)) for program in lower(plan, settings))


def limited_rules(plan: Plan) -> dict[str, int]:
    """By site, its flows or its P4 entries, whichever are more. Needs a plan with everything assigned."""
    counts = {}
    for program, pipeline in _pipelines(plan):
        entries = sum("meter" not in entry for entry in site_entries(program))
        counts[program.site.name] = max(len(pipeline.flows(program)), entries)
    return counts


def openflow_rules(plan: Plan) -> dict[str, int]:
    """By site, its flows, groups and meters."""
    return {
        program.site.name: sum(map(len, pipeline.rules(program).values())) for program, pipeline in _pipelines(plan)
    }
