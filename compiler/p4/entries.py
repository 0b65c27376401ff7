"""P4Runtime entries as values."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from wanloom.compiler.p4.schema import schema


class Call(NamedTuple):
    """A P4 action with its parameters, and for a selector's member the port that it watches."""

    action: str
    params: tuple[tuple[str, int], ...] = ()
    watch_port: int | None = None


@dataclass(frozen=True, slots=True)
class TableEntry:
    """An entry of a P4 table.

    `match` has a value and a mask for each key, or for a range its two ends. Only a selector has several `calls`.
    """

    kind: ClassVar[str] = "entries"
    table: str
    match: tuple[tuple[str, tuple[int, int]], ...]
    priority: int
    calls: tuple[Call, ...]

    @property
    def key(self) -> Hashable:
        return self.table, self.match, self.priority

    def __str__(self) -> str:
        calls = (f"{call.action}({', '.join(f'{k}={v}' for k, v in call.params)})" for call in self.calls)
        return f"{describe(self)}: {' '.join(calls)}"


@dataclass(frozen=True)
class MeterEntry:
    """The rate and burst of one P4 meter (policer), by its array and index."""

    kind: ClassVar[str] = "meters"
    meter: str
    index: int
    bytes_per_s: int
    burst_bytes: int

    @property
    def key(self) -> Hashable:
        return self.meter, self.index

    def __str__(self) -> str:
        return f"{describe(self)}: {self.bytes_per_s} bytes a second, burst {self.burst_bytes}"


Entry = TableEntry | MeterEntry


def names_in(entry: Entry) -> set[str]:
    """The tables and actions that a pipeline must have to take an entry."""
    return {entry.table, *(call.action for call in entry.calls)} if isinstance(entry, TableEntry) else set()


def describe(entry: Entry) -> str:
    if isinstance(entry, MeterEntry):
        return f"meter {entry.meter}, index {entry.index}"
    keys = schema().tables[entry.table].keys

    def shown(key: str, first: int, second: int) -> str:
        if keys[key].kind == "RANGE":
            return f"{key}={first}-{second}"
        return f"{key}={first}" if second.bit_count() == keys[key].width else f"{key}={first:#x}/{second:#x}"

    return f"table {entry.table}, entry {' '.join(shown(key, *pair) for key, pair in entry.match) or 'default'}"
