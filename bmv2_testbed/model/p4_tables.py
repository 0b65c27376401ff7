"""The tables of a model P4 switch, indexed so that a look-up reads only the entries that could match."""

from collections.abc import Sequence
from typing import Any, Final

from wanloom.bmv2_testbed.model.runs import Run, Runs
from wanloom.compiler.p4.entries import Call, TableEntry, describe
from wanloom.compiler.p4.schema import schema

REWRITTEN: Final = 1 << 40
HELD: Final = 1 << 41
"""The pointer as one number is its table's, with these flags."""
_TABLE: Final = REWRITTEN - 1

Entries = tuple[TableEntry, ...]
"""Entries with the same exact keys and ternary values, highest priority first."""


class P4Tables:
    """Entries by table, by the masks of their ternary keys, by their keys' values, and by the pointer that they need.

    `faults` gets those of entries that overlap.
    """

    def __init__(self, runs: Runs, faults: list[str]) -> None:
        self._runs = runs
        self._faults = faults
        self._masks: dict[str, tuple[tuple[tuple[str, int], ...], ...]] = {}
        self._entries: dict[str, dict[object, dict[int, Entries]]] = {name: {} for name in schema().tables}

    def entries(self, table: str) -> list[TableEntry]:
        return [entry for by_pointer in self._entries[table].values() for own in by_pointer.values() for entry in own]

    def add(self, entry: TableEntry) -> None:
        table, keys, exact, pointer = entry.table, schema().tables[entry.table].keys, list[int](), 0
        masks, values = list[tuple[str, int]](), list[int]()
        for name, (value, mask) in entry.match:
            if name == "table":
                pointer = value
            elif keys[name].kind == "EXACT":
                exact.append(value)
            elif keys[name].kind == "TERNARY":
                masks.append((name, mask))
                values.append(value)
        key: object = tuple(exact)
        if any(field.kind == "TERNARY" for field in keys.values()):
            key = (key, tuple(masks), tuple(values))
            if tuple(masks) not in self._masks.get(table, ()):
                self._runs.write(self._masks, table, (*self._masks.get(table, ()), tuple(masks)))
        pointer |= _pointer_mask(table) & ~_TABLE
        by_pointer = self._entries[table].get(key, {}).copy()
        own = [each for each in by_pointer.get(pointer, ()) if each.key != entry.key] + [entry]
        by_pointer[pointer] = tuple(sorted(own, key=_rank) if len(own) > 1 else own)
        self._runs.write(self._entries[table], key, by_pointer)

    def clear(self, table: str) -> None:
        for key in list(self._entries[table]):
            self._runs.write(self._entries[table], key, None)

    def find(self, run: Run, table: str, key: object) -> Entries:
        """The entries with these exact keys that the pointer lets count."""
        by_pointer: dict[int, Any] | None = run.read(self._entries[table], key)
        if by_pointer is None:
            return ()
        mask = _pointer_mask(table)
        found: Entries = (run.by_pointer(mask, by_pointer) if mask else by_pointer.get(0)) or ()
        return found

    def call(self, run: Run, table: str, key: object) -> Call | None:
        return found[0].calls[0] if (found := self.find(run, table, key)) else None

    def best(self, run: Run, table: str, key: object, values: dict[str, int]) -> Call | None:
        """The action of the entry that wins in a table with ternary keys, which have these values."""
        hits: list[TableEntry] = []
        for masks in run.read(self._masks, table) or ():
            hits += self.find(run, table, (key, masks, tuple([values[name] & mask for name, mask in masks])))
        hits.sort(key=_rank)
        self.require_one_winner(hits)
        return hits[0].calls[0] if hits else None

    def has_any(self, run: Run, table: str) -> bool:
        """Whether a table with ternary keys has ever had entries."""
        return run.read(self._masks, table) is not None

    def require_one_winner(self, rivals: Sequence[TableEntry]) -> None:
        if len(rivals) > 1 and rivals[0].priority == rivals[1].priority and rivals[0].calls != rivals[1].calls:
            self._faults.append(f"{describe(rivals[0])} overlaps another of the same priority")


def _pointer_mask(table: str) -> int:
    """The bits of the pointer that decide which of a table's entries count."""
    if table == "failover_split" or table == "failover_limit":
        return _TABLE
    return _TABLE | REWRITTEN if table == "rewrite" else HELD if table == "hold" else 0


def _rank(entry: TableEntry) -> int:
    return -entry.priority
