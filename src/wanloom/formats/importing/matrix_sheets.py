"""Traffic matrices in spreadsheets: a grid of sources by destinations, or a row for each entry."""

import re
import unicodedata
from collections.abc import Sequence
from functools import partial

import numpy as np

from wanloom.errors import InputError, quote
from wanloom.formats.assumptions import Assumptions
from wanloom.formats.demands_file import SYNONYMS_BY_END, TITLES
from wanloom.formats.importing.traffic import Flow, Traffic
from wanloom.formats.limits import MAX_CELLS, limit_count
from wanloom.formats.names import Spellings
from wanloom.formats.sheet import NOTES, TOTALS, Layout, Parsers, Row, Sheet, comma_groups, parse_row
from wanloom.formats.table import Table, find_header
from wanloom.formats.text import file_error
from wanloom.model.network import Network
from wanloom.model.record import clean_name

ENTRIES = Layout(
    {
        "matrix": ("time", "timestamp", "date", "interval", "tm"),
        **SYNONYMS_BY_END,
        "bandwidth": ("bw", "rate", "traffic", "demand", "volume", "amount", "value"),
    },
    usual=("src", "dst", "bandwidth"),
    required=("src", "dst", "bandwidth"),
    titles=TITLES,
)
_UNIT = re.compile(r"(?<![a-z0-9])[kmgt]?(?:bps|bits?/s|b/s)(?![a-z])", re.IGNORECASE)
_ASIDE = ("", *TOTALS, *NOTES)
_NOTHING = ("", "-", "\u2013", "\u2014", "x", "n/a")


def listed_traffic(sheet: Sheet, assume: Assumptions) -> Traffic:
    """Rows with the same text under `matrix` are one matrix."""
    rate = sheet.bandwidth_parser("bandwidth", ["bandwidth"], assume)
    label = partial(unicodedata.normalize, "NFKC")
    parsers: Parsers = {"matrix": label, "src": clean_name, "dst": clean_name, "bandwidth": rate}
    required = (*ENTRIES.required, *["matrix"] * any("matrix" in row.cells for row in sheet.rows))
    matrices: dict[str | None, dict[tuple[str, str], float]] = {}
    flows: dict[tuple[str, str], Flow] = {}

    def take(row: Row) -> None:
        values = parse_row(sheet.path, row, parsers, required)
        matrix, ends = matrices.setdefault(values.get("matrix"), {}), (values["src"], values["dst"])
        if ends in matrix:
            message = f"{quote(ends[0])} to {quote(ends[1])} is in this matrix twice"
            raise file_error(sheet.path, row.line, "duplicate", f"{message}; tell matrices apart in a column matrix")
        matrix[ends] = values["bandwidth"]
        flows.setdefault(ends, Flow(*ends, row.line))

    if problems := sheet.each_row(take):
        raise InputError(*problems)
    limit_count(sheet.path, None, len(matrices) * len(flows), MAX_CELLS, "cells")
    amounts = np.array([[matrix.get(ends, 0) for ends in flows] for matrix in matrices.values()], dtype=np.float64)
    return Traffic(sheet.path, list(flows.values()), amounts, "bps")


def find_grid(tables: Sequence[Table], network: Network) -> tuple[Table, int] | None:
    """The table and the row whose cells are mostly the names of sites."""

    sites = Spellings(network.site_by_name)

    def score(cells: list[str]) -> int:
        known = sum(sites.of(cell) in network.site_by_name for cell in set(cells))
        others = [cell for cell in cells if sites.of(cell) not in network.site_by_name and cell.lower() not in _ASIDE]
        is_entry = cells[-1] in others and cells[-1][0].isdigit() and known == 2  # As in A,B,1G.
        return known if known > 1 and len(others) <= 1 + known // 3 and not is_entry else 0

    return find_header(tables, score, 2, TITLES)


def grid_traffic(table: Table, index: int, network: Network, assume: Assumptions) -> Traffic:
    """Rows are sources. The unit may be in the corner, or in a title."""
    rows = table.rows()
    sites, known = Spellings(network.site_by_name), network.site_by_name
    (header_line, header), body = rows[index], rows[index + 1 :]
    header = list(map(sites.of, header))

    def is_aside(name: str) -> bool:
        return name.lower() in _ASIDE[1:] and name not in known

    def sites_in(column: int) -> int:
        return sum(column < len(cells) and sites.of(cells[column]) in known for _, cells in body[:100])

    corner = max((column for column, name in enumerate(header) if name not in known), key=sites_in, default=0)
    titles = [header[corner], *(cell for _, cells in rows[:index] for cell in cells)]
    unit = next((found[0] for cell in titles if (found := _UNIT.search(cell))), "")
    numbers = [cell for _, cells in body for column, cell in enumerate(cells) if column != corner]
    groups, amounts = comma_groups(numbers, numbers, table.separator), dict[tuple[str, str], tuple[int, float]]()
    for line, cells in body:
        source = sites.of(cells[corner]) if corner < len(cells) else ""
        for column, cell in enumerate(cells):
            ends = source, header[column] if column < len(header) else ""
            if column == corner or cell.lower() in _NOTHING or any(map(is_aside, ends)) or ends[0] == ends[1] != "":
                continue
            if not all(ends) or ends in amounts:
                cause = "repeats a source and a destination" if all(ends) else "has no site beside it or above it"
                raise file_error(table.path, line, "bad-row", f"{quote(cell)} {cause}")
            try:
                amounts[ends] = line, assume.bandwidth(cell, unit, groups)
            except ValueError as error:
                raise file_error(table.path, line, "bad-value", f"to {quote(ends[1])}: {error}") from None
    flows = [Flow(src, dst, line if dst in known else header_line) for (src, dst), (line, _) in amounts.items()]
    return Traffic(table.path, flows, [[bps for _, bps in amounts.values()]], "bps")
