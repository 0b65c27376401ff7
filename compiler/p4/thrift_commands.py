"""A site's entries as commands for simple_switch_CLI, which reaches BMv2 over Thrift."""

from collections.abc import Collection

from wanloom.compiler.p4.entries import Entry, MeterEntry, TableEntry
from wanloom.compiler.p4.schema import Field, schema

COMMANDS_FILE = "commands.txt"


def commands(entries: Collection[Entry]) -> list[str]:
    """The commands that load these entries into an empty switch.

    The CLI can't watch a port, so `port_state` gets only the member that marks one as down.
    """
    lines = ["act_prof_create_member port_selector port_down"]
    highest = max([each.priority for each in entries if isinstance(each, TableEntry)], default=0)
    for entry in entries:
        if isinstance(entry, MeterEntry):
            band = f"{entry.bytes_per_s / 1e6:.6f}:{entry.burst_bytes}"  # In bytes a microsecond.
            lines.append(f"meter_set_rates {entry.meter} {entry.index} {band} {band}")
        elif entry.table != "port_state":
            lines.append(_table_add(entry, highest + 1 - entry.priority))  # Here the smaller priority wins.
    return lines


def _table_add(entry: TableEntry, rank: int) -> str:
    table, match, call = schema().tables[entry.table], dict(entry.match), entry.calls[0]
    words = ["table_add", entry.table, call.action]
    for name, field in table.keys.items():
        words.append(_key(field, match.get(name)))
    words.append("=>")
    for _, value in call.params:
        words.append(str(value))
    if table.needs_priority:
        words.append(str(rank))
    return " ".join(words)


def _key(field: Field, ends: tuple[int, int] | None) -> str:
    first, second = ends or field.anything
    if field.kind == "EXACT":
        return str(first)
    return f"{first}->{second}" if field.kind == "RANGE" else f"{first:#x}&&&{second:#x}"
