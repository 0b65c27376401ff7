"""A table with named columns, as people save it: title rows, empty rows, synonyms, and units in the header."""

import re
import unicodedata
import warnings
from collections.abc import Callable, Collection, Container, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from wanloom.errors import MAX_PROBLEMS, InputError, Problem, quote, suggestion
from wanloom.formats.assumptions import Assumptions
from wanloom.formats.limits import MAX_ROWS, limit_count
from wanloom.formats.table import Table, find_header
from wanloom.formats.text import file_error
from wanloom.model.record import clean_name

Parsers = Mapping[str, Callable[[str], object]]

NOTES = ("notes", "comment", "comments", "description", "remarks")
TOTALS = ("total", "totals", "sum", "grand total")
_BARE_UNITS = "[kmgt]?bps|[kmgt]?bit/s|[kmgt]?b/s|ms|km|miles|h|hrs|hours|min|minutes|days|years"
_UNIT_IN_HEADER = re.compile(rf"(.+?)[\s_]*(?:[(\[](.*)[)\]]|(?:(?<=[\s_])in\s)?(?<=[\s_])({_BARE_UNITS})|(%))", re.I)
_UNIT_ALONE = re.compile(rf"[(\[]?({_BARE_UNITS}|%)[)\]]?|-?", re.IGNORECASE)
_COMPLETE = 1000
_DECIMAL_COMMA = re.compile(r"(?<![\d.,])(?:\d+,(?:\d{1,2}|\d{4,})|0,\d+)(?![\d.,])")
_DECIMAL_POINT = re.compile(r"(?<![\d.,])(?:\d+\.(?:\d{1,2}|\d{4,})|0\.\d+)(?![\d.,])")


@dataclass(frozen=True)
class Row:
    line: int
    cells: dict[str, str]


@dataclass(frozen=True)
class Sheet:
    path: Path
    separator: str
    unit_by_column: dict[str, str]
    rows: list[Row]

    def unit(self, column: str) -> str:
        return self.unit_by_column.get(column, "")

    def comma_groups(self, column: str, numeric_columns: Sequence[str]) -> bool | None:
        """Whether "1,500" in this column is a thousand and a half, going by the other numbers. None if unclear."""
        if column not in self.unit_by_column:
            return None
        others = [row.cells[name] for row in self.rows for name in numeric_columns if name in row.cells]
        return comma_groups([row.cells.get(column, "") for row in self.rows], others, self.separator)

    def bandwidth_parser(
        self, column: str, numeric_columns: Sequence[str], assume: Assumptions
    ) -> Callable[[str], int]:
        unit, groups = self.unit(column), self.comma_groups(column, numeric_columns)
        return lambda text: assume.bandwidth(text, unit, groups)

    def each_row(self, take: Callable[[Row], object]) -> list[Problem]:
        """Gives the faults of the rows for which `take` raised InputError."""
        problems: list[Problem] = []
        for row in self.rows:
            try:
                take(row)
            except InputError as error:
                if len(problems := [*problems, *error.problems]) >= MAX_PROBLEMS:
                    break
        return problems


def comma_groups(cells: Sequence[str], others: Sequence[str], separator: str) -> bool | None:
    comma, point = (any(map(pattern.search, cells)) for pattern in (_DECIMAL_COMMA, _DECIMAL_POINT))
    if comma or point:
        return None if comma and point else point
    return True if separator == "," and not any(map(_DECIMAL_COMMA.search, others)) else None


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


@dataclass(frozen=True)
class Layout:
    """Headings are in lower case with underscores. The column "note" is for people, and may appear many times.

    `usual` are the columns of a plain file. Those in `required` must be there, or else their stand-ins. `titles` is a
    pattern for the name of such a sheet.
    """

    synonyms_by_column: Mapping[str, Sequence[str]]
    usual: Sequence[str]
    required: Sequence[str]
    titles: str
    stand_ins: Mapping[str, str] = field(default_factory=dict)
    mend_by_column: Mapping[str, str] = field(default_factory=dict)

    @cached_property
    def _column_by_heading(self) -> dict[str, str]:
        synonyms = {**self.synonyms_by_column, "note": NOTES}.items()
        return {name: column for column, others in synonyms for name in (column, *others)}

    def columns_in(self, header: Sequence[str]) -> set[str]:
        return set(filter(None, (self._column_by_heading.get(heading_and_unit(cell)[0]) for cell in header)))

    def missing_in(self, columns: Collection[str]) -> list[str]:
        return [each for each in self.required if each not in columns and self.stand_ins.get(each) not in columns]

    def find(self, tables: Sequence[Table]) -> tuple[Table, int] | None:
        """The table and the row that have the most known headings."""

        def score(cells: list[str]) -> int:
            columns = self.columns_in(cells)
            return 0 if len(columns) < 2 else len(columns) + _COMPLETE * (not self.missing_in(columns))

        return find_header(tables, score, _COMPLETE, self.titles)

    def read(self, path: Path, tables: Sequence[Table]) -> Sheet:
        if not (found := self.find(tables)):
            raise file_error(path, 1, "missing", f"there is no header; the first row should be {','.join(self.usual)}")
        table, index = found
        (header_line, header), *body = table.rows()[index:]
        limit_count(table.path, None, len(body), MAX_ROWS, "rows")
        columns, unit_by_column = self._header(table.path, header_line, header)
        if body and all(units := list(map(_UNIT_ALONE.fullmatch, body[0][1]))):  # A second row of the header.
            unit_by_column |= {c: u[1] for c, u in zip(columns, units, strict=False) if c and u and u[1]}
            body = body[1:]
        least_cells = max(len(self.required), len(unit_by_column.keys() & set(self.usual)))
        rows, strays = [], list[Problem]()
        for line, cells in body:
            first = next(filter(None, cells)).lower()
            is_remark = first.startswith("#") or first.rstrip(":") in TOTALS
            if (is_remark and sum(map(bool, cells)) < least_cells) or cells == header:
                continue
            if stray := next((c for i, c in enumerate(cells) if c and (i >= len(columns) or not columns[i])), None):
                mend = f"put quotes around a value that holds {quote(table.separator)}, or give the column a heading"
                strays.append(
                    Problem("bad-row", f"{quote(stray)} is under no heading; {mend}", (), str(table.path), line)
                )
            rows.append(Row(line, {name: cell for name, cell in zip(columns, cells, strict=False) if name and cell}))
        if strays:
            raise InputError(*strays[:MAX_PROBLEMS])
        if not (rows := [row for row in rows if row.cells.keys() - {"note"}]):
            raise file_error(table.path, header_line, "empty", "there are no rows under the header")
        return Sheet(table.path, table.separator, unit_by_column, rows)

    def _header(self, path: Path, line: int, header: list[str]) -> tuple[list[str | None], dict[str, str]]:
        """The column of each cell, and the columns' units."""
        faults: list[tuple[str, str]] = []
        columns: list[str | None] = []
        unit_by_column: dict[str, str] = {}
        present, ignored = self.columns_in(header), []
        for cell in header:
            heading, unit = heading_and_unit(cell)
            column = self._column_by_heading.get(heading)
            if cell and column is None:
                if mend := self._misspelling(heading, present):
                    faults.append(("unknown-column", f"{quote(cell)} is not a known column{mend}"))
                ignored.append(cell)
                column = "note"
            elif column in unit_by_column and column != "note":
                faults.append(("duplicate", f"the column {quote(column)} appears twice; keep one"))
            elif column:
                unit_by_column[column] = unit
            columns.append(column)
        for column in self.missing_in(present):
            faults.append(("missing", f"the column {quote(column)} is missing{self.mend_by_column.get(column, '')}"))
        if faults:
            raise InputError(*(Problem(code, text, file=str(path), line=line) for code, text in faults[:MAX_PROBLEMS]))
        for cell in ignored[:MAX_PROBLEMS]:
            warnings.warn(f"{path}:{line}: warning: the column {quote(cell)} is ignored", stacklevel=4)
        return columns, unit_by_column

    def _misspelling(self, heading: str, present: Collection[str]) -> str:
        """A slip of the keyboard could drop a bound from a promise. Any other column is the user's own."""
        absent = self.synonyms_by_column.keys() - set(present)
        synonyms = [name for column in absent for name in self.synonyms_by_column[column]]
        near = ((self.missing_in(present), 0.6), (absent, 0.75), (synonyms, 0.85))
        return next(filter(None, (suggestion(heading, names, nearness) for names, nearness in near)), "")


def heading_and_unit(cell: str) -> tuple[str, str]:
    found = _UNIT_IN_HEADER.fullmatch(" ".join(unicodedata.normalize("NFKC", cell[:200]).split()))
    name, unit = (found[1], found[2] or found[3] or found[4] or "") if found else (cell[:200], "")
    words = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name)
    return re.sub(r"[\W_]+", "_", words.lower()).strip("_"), unit.strip()
