"""Whether P4Runtime entries fit the pipeline: the widths of their numbers, and the sizes of their tables."""

from collections import Counter
from collections.abc import Iterator, Sequence

from wanloom.compiler.p4.entries import Entry, MeterEntry, TableEntry, describe
from wanloom.compiler.p4.schema import schema
from wanloom.errors import quote


def fitting(name: str, value: object, width: int) -> int:
    """The value, if it is a number of so many bits. Raises ValueError."""
    if type(value) is not int or value < 0 or value >> width:
        raise ValueError(f"{name} is {quote(value)}, which doesn't fit in {width} bits")
    return value


def require_fit(entry: Entry) -> None:
    """Raise ValueError, naming the table or meter, for a number that the pipeline can't hold."""
    try:
        if isinstance(entry, MeterEntry):
            if entry.index >= (size := schema().meters[entry.meter].size):
                raise ValueError(f"the index is {entry.index}, but its size is {size}")
            fitting("bytes_per_s", entry.bytes_per_s, 63)
            fitting("burst_bytes", entry.burst_bytes, 32)
            return
        known, call = schema(), entry.calls[0]
        keys, fields = known.tables[entry.table].keys, known.actions[call.action].params
        for name, (value, _) in entry.match:
            fitting(name, value, keys[name].width)
        for name, value in call.params:
            fitting(name, value, fields[name].width)
    except ValueError as error:
        owner = f"meter {entry.meter}" if isinstance(entry, MeterEntry) else f"table {entry.table}"
        raise ValueError(f"{owner}: {error}") from None


def full_tables(entries: Sequence[Entry]) -> Iterator[str]:
    for table, count in Counter([entry.table for entry in entries if isinstance(entry, TableEntry)]).items():
        if count > (size := schema().tables[table].size):
            yield f"table {table} needs {count:,} entries, but its size is {size:,}"


def overflows(entries: Sequence[Entry]) -> Iterator[str]:
    """The faults of entries that are each right by themselves: full tables, and duplicates."""
    yield from full_tables(entries)
    seen = set()
    for entry in entries:
        if entry.key in seen:
            yield f"this entry appears twice: {describe(entry)}"
        seen.add(entry.key)
