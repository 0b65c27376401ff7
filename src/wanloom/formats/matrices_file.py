"""Traffic matrices, as a CSV file with a row for each entry."""

import unicodedata
from functools import partial
from pathlib import Path

from wanloom.errors import InputError, Problem, quote, suggestion
from wanloom.formats.sheet import Parsers, parse_row, read_sheet
from wanloom.formats.text import file_error
from wanloom.model.demand import Matrix
from wanloom.model.network import Network
from wanloom.model.record import clean_name

_REQUIRED = ("src", "dst", "bandwidth")
_SYNONYMS_BY_COLUMN = {
    "matrix": ("time", "timestamp", "date", "interval", "tm"),
    "src": ("source", "from", "origin"),
    "dst": ("destination", "dest", "to"),
    "bandwidth": ("bw", "rate", "traffic", "demand"),
}


def read_matrices(path: str | Path, network: Network) -> tuple[Matrix, ...]:
    """Rows with the same text under `matrix` are one matrix. Raises InputError with the line of every fault."""

    def site(text: str) -> str:
        if (name := clean_name(text)) not in network.site_by_name:
            raise ValueError(f"{quote(name)} is no site of the network{suggestion(name, network.site_by_name)}")
        return name

    path = Path(path)
    sheet = read_sheet(path, _SYNONYMS_BY_COLUMN, _REQUIRED)
    rate = sheet.bandwidth_parser("bandwidth", ["bandwidth"])
    parsers: Parsers = {"matrix": partial(unicodedata.normalize, "NFKC"), "src": site, "dst": site, "bandwidth": rate}
    required = (*_REQUIRED, *["matrix"] * any("matrix" in row.cells for row in sheet.rows))
    matrices: dict[str | None, dict[tuple[str, str], float]] = {}
    problems: list[Problem] = []
    for row in sheet.rows:
        try:
            values = parse_row(path, row, parsers, required)
            matrix, ends = matrices.setdefault(values.get("matrix"), {}), (values["src"], values["dst"])
            if ends in matrix:
                message = f"{quote(ends[0])} to {quote(ends[1])} is in this matrix twice"
                raise file_error(path, row.line, "duplicate", f"{message}; tell matrices apart in a column matrix")
            matrix[ends] = values["bandwidth"]
        except InputError as error:
            problems += error.problems
    if problems:
        raise InputError(*problems)
    if not any(bps for matrix in matrices.values() for (src, dst), bps in matrix.items() if src != dst):
        raise file_error(path, sheet.rows[0].line, "empty", "no row has any traffic between two sites")
    return tuple(matrices.values())
