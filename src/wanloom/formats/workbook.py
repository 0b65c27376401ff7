"""The sheets of an xlsx file, with each cell as the text that it stands for. No formula is ever run."""

import contextlib
import datetime
import io
import re
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Callable, Iterator
from decimal import Decimal
from functools import partial
from pathlib import Path
from typing import Any

import openpyxl
from openpyxl.utils import range_boundaries

from wanloom.errors import InputError, listed, quote, suggestion
from wanloom.formats.limits import MAX_CELLS, MAX_INPUT_BYTES, MAX_VALUES, limit_count, too_large
from wanloom.formats.text import Source, file_error

Rows = Iterator[tuple[int, list[str]]]

_MERGED = re.compile(rb'mergeCell\s+ref="([A-Z]{1,3}\d{1,7}:[A-Z]{1,3}\d{1,7})"')
_FORMULA = re.compile(rb"[<:]f[\s>/]")
_LITERAL = re.compile(r'"([^"]*)"|\\(.)')
_UNIT = re.compile(r"%|[kmgt]?(?:b|bps|bit/s|b/s)|[kmgt]|ms|s|min|h|d|km|mi", re.IGNORECASE)
_LAST_ROW = 2**20
_MEND = "save it as xlsx with no password, or as CSV"


def worksheets(source: Source) -> dict[str, Callable[[bool], Rows]]:
    """A reader for the sheet that the user named, or else for each that is visible."""
    with _reporting_damage(source.path):
        archive = zipfile.ZipFile(io.BytesIO(source.data))
        _require_harmless(source.path, archive)
        book = openpyxl.load_workbook(io.BytesIO(source.data), read_only=True, data_only=True, keep_links=False)
    by_name = {sheet.title: sheet for sheet in book.worksheets}
    if source.sheet is None:
        names = [name for name, sheet in by_name.items() if sheet.sheet_state == "visible"]
    elif not (names := [name for name in by_name if name.casefold() == source.sheet.casefold()]):
        mend = suggestion(source.sheet, by_name) or f"; its sheets are {listed(list(map(quote, by_name)))}"
        raise file_error(source.path, None, "missing", f"the workbook has no sheet {quote(source.sheet)}{mend}")
    return {name: partial(_rows, source, archive, by_name[name]) for name in names}


@contextlib.contextmanager
def _reporting_damage(path: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # They are about styles and charts, which aren't read.
            yield
    except InputError:
        raise
    except Exception:  # The library has no error class of its own for a damaged file.
        raise file_error(
            path, 1, "bad-workbook", f"this is a workbook or archive that can't be read; {_MEND}"
        ) from None


def _require_harmless(path: Path, archive: zipfile.ZipFile) -> None:
    if sum(member.file_size for member in archive.infolist()) > MAX_INPUT_BYTES:
        raise too_large(path, None, f"{MAX_INPUT_BYTES >> 20} MiB when unpacked")
    for member in archive.infolist():
        with archive.open(member) as part:
            if b"<!ENTITY" in part.read(member.file_size).replace(b"\0", b""):
                raise file_error(path, 1, "bad-workbook", f"the workbook defines XML entities; {_MEND}")


def _rows(source: Source, archive: zipfile.ZipFile, sheet: Any, is_glance: bool) -> Rows:
    path = Path(f"{source.path}#{sheet.title}")
    with _reporting_damage(path):
        xml = archive.read(sheet._worksheet_path)  # A sheet that is read as a stream doesn't tell its merged cells.
        origins = {} if is_glance else _origins_by_row(path, xml)
        uncomputed = _formulas(source, sheet.title) if _FORMULA.search(xml) and not is_glance else set()
    rows, merged = _filled_rows(path, sheet), dict[int, str]()
    while True:
        with _reporting_damage(path):
            line, row = next(rows, (0, ()))
            cells = list(map(_text, row))
        if not line:
            return
        for column, cell in enumerate(row if uncomputed else (), 1):
            if (line, column) in uncomputed and cell.value is None and cell.data_type == "n":
                message = (
                    f"the formula in {cell.coordinate} has no value yet; open the file in a spreadsheet, and save it"
                )
                raise file_error(path, line, "bad-value", message)
        for column, first_row in origins.get(line, {}).items() if any(cells) else ():
            cells += [""] * (column - len(cells))
            cells[column - 1] = merged[column] = cells[column - 1] if line == first_row else merged.get(column, "")
        yield line, cells


def _filled_rows(path: Path, sheet: Any) -> Iterator[tuple[int, Any]]:
    sheet.reset_dimensions()  # Some programs state them wrongly.
    count = 0
    for line, row in enumerate(sheet.iter_rows(), 1):
        if row or line > _LAST_ROW:
            limit_count(path, line, line, _LAST_ROW, "lines")
            limit_count(path, line, count := count + len(row), MAX_CELLS, "cells")
            yield line, row


def _origins_by_row(path: Path, xml: bytes) -> dict[int, dict[int, int]]:
    """A cell that is merged over several rows holds for each. By row and column, the row in which its value is."""
    origins, count = defaultdict[int, dict[int, int]](dict), 0
    for reference in _MERGED.findall(xml):
        column, first, _, last = (each or 0 for each in range_boundaries(reference.decode()))
        limit_count(path, first, count := count + abs(last - first), MAX_VALUES, "merged cells")
        for row in range(first, last + 1) if last > first else ():
            origins[row][column] = first
    return origins


def _formulas(source: Source, title: str) -> set[tuple[int, int]]:
    sheet: Any = openpyxl.load_workbook(io.BytesIO(source.data), read_only=True, keep_links=False)[title]
    cells = (cell for _, row in _filled_rows(source.path, sheet) for cell in row)
    return {(cell.row, cell.column) for cell in cells if cell.data_type == "f"}


def _text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, datetime.timedelta):
        return f"{value.total_seconds():.0f} s"
    if isinstance(value, bool) or not isinstance(value, int | float):
        return "" if value is None else str(value)
    # Fifteen digits are what a spreadsheet shows, so 0.1 + 0.2 is 0.3.
    number, style = Decimal(f"{value:.15g}"), (cell.number_format or "").partition(";")[0]
    unit = "".join(map("".join, _LITERAL.findall(style))).strip()
    digits = _LITERAL.sub("", style).strip()
    if "%" in digits:
        return f"{(number * 100).normalize():f}%"
    if _UNIT.fullmatch(unit):  # Each comma at the end of the digits shows the number in thousands.
        return f"{number.scaleb(-3 * (len(digits) - len(digits.rstrip(',')))).normalize():f} {unit}"
    return f"{number:f}".zfill(len(digits) if set(digits) == {"0"} else 0)
