"""The reader and writer of plan.json."""

import warnings
from pathlib import Path
from typing import Any

from wanloom.formats.disk.limits import MAX_OWN_BYTES
from wanloom.formats.disk.output import write_file
from wanloom.formats.documents.json_document import JsonDocument
from wanloom.formats.json_layout import format_json, json_pieces, spelled
from wanloom.formats.plan_lines import LineWriter, RecordMaker
from wanloom.garbage import collection_paused
from wanloom.model.plan import PLAN_FORMAT, Plan

_OMITTED_DEFAULTS = {"assigned": [], "avoid": [], "bookings": [], "refund_tiers": [], "class": "guaranteed"}


@collection_paused()
def read_plan(path: str | Path) -> Plan:
    """Read a plan.json. Only its shape is checked here; `check` judges what it says."""
    document = JsonDocument(Path(path))
    document.require_format("plan", PLAN_FORMAT)
    RecordMaker().replace_in(document.values)
    return document.validated(Plan)


def write_plan(plan: Plan, path: str | Path) -> None:
    """Write a plan.json, whole or not at all."""
    write_file(Path(path), json_pieces(_values(plan)))
    if Path(path).is_file() and Path(path).stat().st_size > MAX_OWN_BYTES:
        warnings.warn(
            f"warning: {path} is past {MAX_OWN_BYTES >> 20} MiB, so wanloom won't read it again", stacklevel=2
        )


def format_plan(plan: Plan) -> str:
    return format_json(_values(plan))


def _values(plan: Plan) -> dict[str, Any]:
    failover = tuple(table.model_copy(update={"changes": ()}) for table in plan.failover)
    rest, writer = plan.model_copy(update={"tunnels": {}, "backups": (), "failover": failover}), LineWriter()
    values = rest.model_dump(mode="json", exclude_none=True)
    values["tunnels"] = spelled(list(plan.tunnels.items()), writer.tunnels, "{}")
    values["backups"] = spelled(plan.backups, writer.backups)
    for table, own in zip(values["failover"], plan.failover, strict=True):
        table["changes"] = spelled(own.changes, writer.changes)
    demands = [*values["demands"], *values["bookings"]]
    for demand in demands:
        demand.update(reason=demand.pop("reason", None), pairs=demand.pop("pairs"))
    attachments = (attachment for site in values["network"]["sites"] for attachment in site["attachments"])
    pairs = (pair for demand in demands for pair in demand["pairs"])
    for record in (values, *attachments, *values["network"]["links"], *demands, *pairs):
        for key, default in _OMITTED_DEFAULTS.items():
            if record.get(key) == default:
                del record[key]
    return values
