"""plan.json."""

import json
from pathlib import Path

from wanloom.errors import Problem
from wanloom.formats.document import JsonDocument
from wanloom.formats.output import write_file
from wanloom.model.plan import PLAN_FORMAT, Plan

_OMITTED_WHEN_EMPTY = ("assigned", "avoid")


def read_plan(path: str | Path) -> Plan:
    """Read a plan.json. Only its shape is checked here; `check` judges what it says."""
    document = JsonDocument(Path(path))
    document.require_format("plan", PLAN_FORMAT)
    document.values.pop("at", None)
    if document.values.pop("bookings", None):
        raise document.error([Problem("bad-value", "this version can't audit a plan with bookings", ("bookings",))])
    return document.validated(Plan)


def write_plan(plan: Plan, path: str | Path) -> None:
    """Write a plan.json, whole or not at all."""
    write_file(Path(path), format_plan(plan))


def format_plan(plan: Plan) -> str:
    values = plan.model_dump(mode="json", exclude_none=True)
    for demand in values["demands"]:
        demand.update(reason=demand.pop("reason", None), pairs=demand.pop("pairs"))
    return format_json(_without_empty_marks(values))


def _without_empty_marks(value: object) -> object:
    if isinstance(value, list):
        return [_without_empty_marks(item) for item in value]
    if isinstance(value, dict):
        kept = ((key, item) for key, item in value.items() if item != [] or key not in _OMITTED_WHEN_EMPTY)
        return {key: _without_empty_marks(item) for key, item in kept}
    return value


def format_json(value: object) -> str:
    """JSON that diffs well: one line for each innermost record."""
    return _indented(value, "") + "\n"


def _indented(value: object, indent: str) -> str:
    def holds_records(item: object) -> bool:
        children = item.values() if isinstance(item, dict) else item if isinstance(item, list) else ()
        return any(isinstance(child, dict) for child in children)

    inner = indent + "  "
    if isinstance(value, list) and holds_records(value):
        return "[\n" + ",\n".join(inner + _indented(item, inner) for item in value) + f"\n{indent}]"
    if isinstance(value, dict) and value:
        is_table = all(isinstance(item, dict) for item in value.values())
        if not indent or is_table or any(map(holds_records, value.values())):
            lines = (f"{inner}{_indented(key, inner)}: {_indented(item, inner)}" for key, item in value.items())
            return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    return json.dumps(value, ensure_ascii=False)
