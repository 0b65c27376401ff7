"""A CSV file as spreadsheets and people save it: any usual separator, title rows, empty rows, units in the header."""

import csv
import io
import re
import unicodedata
import warnings
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from wanloom.errors import InputError, Problem, quote, suggestion
from wanloom.formats.text import file_error, read_text
from wanloom.model.quantities import parse_bandwidth
from wanloom.model.record import clean_name

Parsers = Mapping[str, Callable[[str], object]]

_NOTES = ("notes", "comment", "comments", "description", "remarks")
_SEPARATORS = ",;\t|"
_MAX_TITLE_ROWS = 30
_UNIT_IN_HEADER = re.compile(r"(.+?)[\s_]*(?:[(\[](.*)[)\]]|(?<=[\s_])([kmgt]?bps|[kmgt]?bit/s|ms)|(%))", re.IGNORECASE)
_DECIMAL_COMMA = re.compile(r"(?<![\d.,])(?:\d+,(?:\d{1,2}|\d{4,})|0,\d+)(?![\d.,])")
_DECIMAL_POINT = re.compile(r"(?<![\d.,])(?:\d+\.(?:\d{1,2}|\d{4,})|0\.\d+)(?![\d.,])")


@dataclass(frozen=True)
class Row:
    line: int
    cells: dict[str, str]


@dataclass(frozen=True)
class Sheet:
    separator: str
    unit_by_column: dict[str, str]
    rows: list[Row]

    def comma_groups(self, column: str, numeric_columns: Sequence[str]) -> bool | None:
        """Whether "1,500" in this column is a thousand and a half, going by the other numbers. None if unclear."""

        def has(pattern: re.Pattern[str], columns: Sequence[str]) -> bool:
            return any(pattern.search(row.cells.get(name, "")) for row in self.rows for name in columns)

        comma, point = has(_DECIMAL_COMMA, [column]), has(_DECIMAL_POINT, [column])
        if comma or point:
            return None if comma and point else point
        return True if self.separator == "," and not has(_DECIMAL_COMMA, numeric_columns) else None

    def bandwidth_parser(self, column: str, numeric_columns: Sequence[str]) -> Callable[[str], int]:
        unit, groups = self.unit_by_column.get(column, ""), self.comma_groups(column, numeric_columns)
        return lambda text: parse_bandwidth(text, unit, groups)


def parse_row(path: Path, row: Row, parser_by_column: Parsers, required: Sequence[str]) -> dict[str, Any]:
    """A parser raises ValueError. This raises InputError, with all faults of the row."""
    faults = [("missing", f"{column} is missing") for column in required if column not in row.cells]
    values = {}
    for column, cell in row.cells.items():
        try:
            values[column] = cell if column == "note" else parser_by_column[column](cell)
        except ValueError as error:
            faults.append(("bad-value", f"{column}: {error}"))
    if faults:
        raise InputError(*(Problem(code, message, file=str(path), line=row.line) for code, message in faults))
    return values


def split_names(text: str, known: Container[str], separators: Sequence[str]) -> list[str]:
    """Split at the first of these patterns, the parts at the second, and so on, but never inside a known name."""
    name = unicodedata.normalize("NFC", text.strip())
    if name in known or not separators:
        return [clean_name(name)]
    pieces = (piece for piece in re.split(f"{separators[0]}|\n", name) if piece.strip())
    return [found for piece in pieces for found in split_names(piece, known, separators[1:])]


def read_sheet(
    path: Path,
    synonyms_by_column: Mapping[str, Sequence[str]],
    required: Sequence[str],
    stand_ins: Mapping[str, str] | None = None,
) -> Sheet:
    """Headings are in lower case with underscores. A required column may be left out if its stand-in is there.

    The column "note" is for people, and may appear any number of times.
    """
    synonyms = {**synonyms_by_column, "note": _NOTES}.items()
    column_by_heading = {name: column for column, others in synonyms for name in (column, *others)}
    text = read_text(path)
    separator, header_index = _find_header(path, text, column_by_heading, required)
    (header_line, header), *body = list(_records(path, text, separator))[header_index:]
    problems: list[tuple[int, str, str]] = []
    columns: list[str | None] = []
    unit_by_column: dict[str, str] = {}
    for cell in header:
        heading, unit = _heading(cell)
        column = column_by_heading.get(heading)
        if cell and column is None:
            # A slip of the keyboard could drop a bound from a promise. Any other column is the user's own.
            if mend := suggestion(heading, set(column_by_heading.values()) - {"note"}):
                problems.append((header_line, "unknown-column", f"{quote(cell)} is not a known column{mend}"))
            else:
                warnings.warn(f"{path}:{header_line}: warning: the column {quote(cell)} is ignored", stacklevel=3)
            column = "note"
        elif column in unit_by_column and column != "note":
            problems.append((header_line, "duplicate", f"the column {quote(column)} appears twice; keep one"))
        elif column:
            unit_by_column[column] = unit
        columns.append(column)
    missing = (each for each in required if unit_by_column.keys().isdisjoint({each, (stand_ins or {}).get(each)}))
    problems += [(header_line, "missing", f"the column {quote(column)} is missing") for column in missing]
    rows = []
    for line, cells in body if not problems else []:
        is_comment = cells[0].startswith("#") and sum(map(bool, cells)) < len(required)
        if is_comment or cells == header:
            continue
        if stray := next((c for i, c in enumerate(cells) if c and (i >= len(columns) or not columns[i])), None):
            message = f"{quote(stray)} is under no heading; put quotes around a value that holds {quote(separator)}"
            problems.append((line, "bad-row", message))
        rows.append(Row(line, {column: cell for column, cell in zip(columns, cells, strict=False) if column and cell}))
    if problems:
        raise InputError(*(Problem(code, message, file=str(path), line=line) for line, code, message in problems))
    if not rows:
        raise file_error(path, header_line, "empty", "there are no rows under the header")
    return Sheet(separator, unit_by_column, rows)


def format_sheet(records: Sequence[Mapping[str, object]]) -> str:
    """CSV. Text that a spreadsheet would run as a formula gets an apostrophe before it."""

    def cell(value: object) -> object:
        return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")) else value

    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerows([*map(list, records[:1]), *(map(cell, record.values()) for record in records)])
    # Without the mark, spreadsheets take accents for another encoding.
    return text.getvalue() if text.getvalue().isascii() else f"\ufeff{text.getvalue()}"


def _heading(cell: str) -> tuple[str, str]:
    """The name in a header cell, and its unit."""
    found = _UNIT_IN_HEADER.fullmatch(cell[:200])
    name, unit = (found[1], found[2] or found[3] or found[4] or "") if found else (cell, "")
    words = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name)
    return re.sub(r"[\W_]+", "_", words.lower()).strip("_"), unit.strip()


def _records(path: Path, text: str, separator: str, *, strict: bool = True) -> Iterator[tuple[int, list[str]]]:
    """The rows that hold anything, each with the line that it starts on."""
    # Spaces after a closing quote are common, and mean nothing.
    tidy = re.sub(rf'" +(?={re.escape(separator)}|$)', '"', text, flags=re.MULTILINE)
    reader = csv.reader(io.StringIO(tidy), delimiter=separator, skipinitialspace=True, strict=strict)
    line = 1
    try:
        for record in reader:
            cells = [re.sub(r"^[\s\u200b\ufeff]+|[\s\u200b\ufeff]+$", "", cell) for cell in record]
            if any(cells):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise file_error(path, line, "bad-row", f"this row is broken ({error}); check its quotes") from None


def _find_header(
    path: Path, text: str, column_by_heading: Mapping[str, str], required: Sequence[str]
) -> tuple[str, int]:
    """The separator and the row that give the most known headings."""
    best = (1, "", 0)
    for separator in _SEPARATORS:
        records = _records(path, text[:100_000], separator, strict=False)
        for index, (_, cells) in zip(range(_MAX_TITLE_ROWS), records, strict=False):
            score = len({column_by_heading.get(_heading(cell)[0]) for cell in cells} - {None})
            if score > best[0]:
                best = (score, separator, index)
    if not best[1]:
        raise file_error(path, 1, "missing", f"there is no header; the first row should be {','.join(required)}")
    return best[1:]
