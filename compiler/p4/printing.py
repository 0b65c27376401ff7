"""P4Runtime entries as the lines of JSON that `spelling.py` describes and reads."""

import ipaddress
import json
from functools import lru_cache
from typing import Final

from wanloom.compiler.p4.entries import Call, Entry, MeterEntry
from wanloom.compiler.p4.schema import Field, schema

MAC_BITS: Final = 48


def entry_text(entry: Entry) -> str:
    if isinstance(entry, MeterEntry):
        return json.dumps(vars(entry))
    table, given, keys = schema().tables[entry.table], dict(entry.match), list[str]()
    for name, field in table.keys.items():
        # A key that matches everything is left out, unless it is a range.
        if name in given or field.kind == "RANGE":
            first, second = given.get(name) or field.anything
            keys.append(f'"{name}": {first if field.kind == "EXACT" else _key_text(field, first, second)}')
    match = f', "match": {{{", ".join(keys)}}}' if table.keys else ""
    priority = f', "priority": {entry.priority}' if entry.priority else ""
    calls = _call_text(entry.calls[0])
    if table.has_selector:
        calls = '"members": [' + ", ".join([f"{{{_call_text(call)}}}" for call in entry.calls]) + "]"
    return f'{{"table": "{entry.table}"{match}{priority}, {calls}}}'


@lru_cache(2**14)
def _key_text(field: Field, first: int, second: int) -> str:
    if field.kind == "TERNARY" and field.width >= 32:
        kind = ipaddress.IPv4Network if field.width == 32 else ipaddress.IPv6Network
        return f'"{kind((first, second.bit_count()))}"'
    if field.kind == "TERNARY" and second != 2**field.width - 1:
        return f'{{"value": {first}, "mask": {second}}}'
    return f"[{first}, {second}]" if field.kind == "RANGE" else str(first)


def _call_text(call: Call) -> str:
    text = f'"action": "{call.action}"'
    if call.params:
        fields, params = schema().actions[call.action].params, list[str]()
        for name, value in call.params:
            is_mac = value > 0 and fields[name].width == MAC_BITS
            params.append(f'"{name}": "{value.to_bytes(6).hex(":")}"' if is_mac else f'"{name}": {value}')
        text += f', "params": {{{", ".join(params)}}}'
    return text if call.watch_port is None else f'{text}, "watch_port": {call.watch_port}'
