"""JSON that diffs well: one line for each innermost record."""

import json
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Final, TypeAlias

_LINES_AT_A_TIME: Final = 2000
_encode = json.JSONEncoder(ensure_ascii=False).encode
_encode_broken = json.JSONEncoder(ensure_ascii=False, separators=(",\n", ": ")).encode


class Lines:
    """A list or an object with many entries, which `spell` turns into a line each, some at a time."""

    def __init__(self, entries: Sequence[Any], spell: Callable[[Any], list[str]], brackets: str) -> None:
        self.entries = entries
        self.spell = spell
        self.brackets = brackets


_Parts: TypeAlias = list[str | tuple[Lines, str]]
"""Text, and lines that are yet to be spelled, with their separator."""


def spelled(entries: Sequence[Any], spell: Callable[[Any], list[str]] = list, brackets: str = "[]") -> object:
    """The value for a list or object with these entries. By default they are spelled already."""
    return Lines(entries, spell, brackets) if entries else json.loads(brackets)


def format_json(value: object) -> str:
    return "".join(json_pieces(value))


def json_pieces(value: object) -> Iterator[str]:
    """The text in pieces, so that a large file is never in memory whole."""
    yield from _pieces(value, "")
    yield "\n"


def format_entry(value: object, depth: int) -> str:
    """A value as it is laid out inside so many lists and objects."""
    return "".join(_pieces(value, "  " * depth))


def _pieces(value: object, indent: str) -> Iterator[str]:
    parts: _Parts = []
    _write(value, indent, parts)
    for part in parts:
        if isinstance(part, str):
            yield part
            continue
        lines, separator = part
        for start in range(0, len(lines.entries), _LINES_AT_A_TIME):
            yield separator if start else ""
            yield separator.join(lines.spell(lines.entries[start : start + _LINES_AT_A_TIME]))


def _is_records(value: object) -> bool:
    return isinstance(value, Lines) or (isinstance(value, list) and len(value) > 0 and isinstance(value[0], dict))


def _is_plain(record: dict[Any, Any]) -> bool:
    """Whether a record goes on one line: it is neither a table of records nor the holder of a list of them."""
    items = record.values()
    return not all(isinstance(item, dict) for item in items) and not any(_is_records(item) for item in items)


def _write(value: object, indent: str, parts: _Parts) -> None:
    inner = indent + "  "
    if isinstance(value, Lines):
        parts += [f"{value.brackets[0]}\n{inner}", (value, f",\n{inner}"), f"\n{indent}{value.brackets[1]}"]
    elif isinstance(value, list) and _is_records(value):
        # Plain records go through the encoder in one call. No line break in its output can be part of a string.
        are_plain = all(isinstance(item, dict) and _is_plain(item) for item in value)
        if are_plain and "[{" not in (text := _encode_broken(value)[1:-1]):
            lines = text.replace("},\n{", "}\0{").replace(",\n", ", ").replace("\0", ",\n" + inner)
            parts.append(f"[\n{inner}{lines}\n{indent}]")
            return
        for index, item in enumerate(value):
            parts.append(f",\n{inner}" if index else f"[\n{inner}")
            _write(item, inner, parts)
        parts.append(f"\n{indent}]")
    elif isinstance(value, dict) and value and not (indent and _is_plain(value)):
        for index, (key, item) in enumerate(value.items()):
            parts.append(f"{',' if index else '{'}\n{inner}{_encode(key)}: ")
            _write(item, inner, parts)
        parts.append(f"\n{indent}}}")
    else:
        parts.append(repr(value) if type(value) is int or type(value) is float else _encode(value))
