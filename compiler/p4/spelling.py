"""P4Runtime entries, written by name as JSON, and checked against the P4Info.

    {"table": "forward", "match": {"label": 1000}, "action": "swap", "params": {"port": 2, "label": 1001}}
    {"table": "port_state", "match": {"port": 2}, "members": [{"action": "port_up", "watch_port": 2}, ...]}
    {"meter": "pair_meter", "index": 1, "bytes_per_s": 125000, "burst_bytes": 31250}

A value is a number or a MAC. A ternary key may also be a prefix or {"value", "mask"}, and a range key is
[low, high]. An entry with no `match` is the table's default.
"""

import json
import re
from collections.abc import Iterable
from typing import Any

from wanloom.compiler.p4.entries import Call, Entry, MeterEntry, TableEntry
from wanloom.compiler.p4.fitting import fitting, require_fit
from wanloom.compiler.p4.printing import MAC_BITS
from wanloom.compiler.p4.schema import Field, TableSchema, schema
from wanloom.compiler.rule_model import Clear
from wanloom.errors import quote, suggestion
from wanloom.model.match import parse_prefix

Json = dict[str, Any]


def parse_write(line: str) -> Entry | Clear:
    """The write in one line of `wanloom rules`. Raises ValueError."""
    match json.loads(line):
        case {"clear": str(table)} if table in schema().tables:
            return Clear(table)
        case {"write": entry}:
            return checked(entry)
    raise ValueError(f"{quote(line)} is not a write")


def checked(entry: object) -> Entry:
    """The entry as numbers. Raises ValueError, naming the table, for anything that the pipeline can't hold."""
    if not isinstance(entry, dict):
        raise ValueError(f"{quote(entry)} is not an entry")
    kind = "meter" if "meter" in entry else "table"
    known = schema().meters if kind == "meter" else schema().tables
    if not isinstance(name := entry.get(kind), str) or name not in known:
        raise ValueError(f"the pipeline has no {kind} {quote(name)}{suggestion(str(name), known)}")
    try:
        found = _meter_entry(name, entry) if kind == "meter" else _table_entry(name, entry)
    except ValueError as error:
        raise ValueError(f"{kind} {name}: {error}") from None
    if kind == "meter":
        require_fit(found)
    return found


def _meter_entry(name: str, entry: Json) -> MeterEntry:
    keys = ("index", "bytes_per_s", "burst_bytes")
    _require_keys(entry, "the entry", {"meter", *keys})
    return MeterEntry(name, *(_number(key, entry[key], 63) for key in keys))


def _table_entry(name: str, entry: Json) -> TableEntry:
    table = schema().tables[name]
    required = {"table", "members" if table.has_selector else "action"}
    required |= {"match"} if table.keys else set()
    required |= {"priority"} if table.needs_priority else set()
    _require_keys(entry, "the entry", required, () if table.has_selector else ["params"])
    match = entry.get("match", {})
    _require_keys(match, "the match", {key for key, field in table.keys.items() if field.kind == "EXACT"}, table.keys)
    priority = _number("priority", entry.get("priority", 0), 31)
    if table.needs_priority and not priority:
        raise ValueError("the priority must be above 0")
    members = entry["members"] if table.has_selector else [entry]
    if table.has_selector:
        for member in members if isinstance(members, list) else [None]:
            _require_keys(member, "a member", {"action"}, ["params", "watch_port"])
        if all("watch_port" in member for member in members):
            raise ValueError("one member must watch no port, or BMv2 crashes when all are down")
    conditions = ((key, _condition(key, match[key], field)) for key, field in table.keys.items() if key in match)
    # P4Runtime wants a key that matches everything left out.
    narrowing = tuple((key, pair) for key, pair in conditions if pair != table.keys[key].anything)
    return TableEntry(name, narrowing, priority, tuple(_call(table, member) for member in members))


def _call(table: TableSchema, member: Json) -> Call:
    if not isinstance(name := member["action"], str) or name not in table.actions:
        raise ValueError(f"{quote(name)} is none of its actions")
    fields, params = schema().actions[name].params, member.get("params", {})
    _require_keys(params, f"the action {name}", set(fields))
    watch_port = _number("watch_port", member["watch_port"], 9) if "watch_port" in member else None
    return Call(name, tuple((key, _number(key, params[key], field.width)) for key, field in fields.items()), watch_port)


def _condition(name: str, value: object, field: Field) -> tuple[int, int]:
    if field.kind == "RANGE":
        ends = [_number(name, end, field.width) for end in value] if isinstance(value, list) else []
        if len(ends) != 2 or ends[0] > ends[1]:
            raise ValueError(f"{name} must be a range [low, high]")
        return ends[0], ends[1]
    if field.kind == "TERNARY" and isinstance(value, str):
        if (prefix := parse_prefix(value)).max_prefixlen != field.width:
            raise ValueError(f"{name} is {value}, which is not {field.width} bits wide")
        return int(prefix.network_address), int(prefix.netmask)
    if field.kind == "TERNARY" and isinstance(value, dict) and field.width < 32:
        _require_keys(value, name, {"value", "mask"})
        bits, mask = (_number(name, value[key], field.width) for key in ("value", "mask"))
        if bits & ~mask:
            raise ValueError(f"{name} has a value with bits outside its mask")
        return bits, mask
    return _number(name, value, field.width), 2**field.width - 1


def _number(name: str, value: object, width: int) -> int:
    if width == MAC_BITS and isinstance(value, str) and re.fullmatch(r"(?:[0-9a-fA-F]{2}:){5}[0-9a-fA-F]{2}", value):
        return int(value.replace(":", ""), 16)
    return fitting(name, int(value) if type(value) is float and value.is_integer() else value, width)


def _require_keys(values: object, owner: str, required: set[str], optional: Iterable[str] = ()) -> None:
    if not isinstance(values, dict):
        raise ValueError(f"{owner} must hold keys and values")
    if values.keys() != required:
        if missing := required - values.keys():
            raise ValueError(f"{owner} lacks {min(missing)}")
        if strangers := values.keys() - required - set(optional):
            raise ValueError(f"{owner} has no {quote(min(strangers))}")
