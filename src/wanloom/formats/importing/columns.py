"""TeaVaR's and REPETITA's files, and bare matrices: plain text, with spaces between the values."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from wanloom.errors import counted, quote
from wanloom.formats.importing.sketch import Node, Sketch
from wanloom.formats.importing.traffic import Flow, Traffic
from wanloom.formats.limits import MAX_CELLS, MAX_ROWS, MAX_SITES, limit_arcs, limit_count
from wanloom.formats.links import Edge
from wanloom.formats.text import Source, file_error, finite_number
from wanloom.model.quantities import parse_share

TEAVAR_TOPOLOGY, TEAVAR_NODES, TEAVAR_DEMANDS = "topology.txt", "nodes.txt", "demand.txt"
Words = tuple[int, list[str]]


def lines_of(source: Source, between: str | None = None) -> Iterator[Words]:
    limit_count(source.path, None, source.text.count("\n"), MAX_ROWS, "rows")
    for line, text in enumerate(source.text.split("\n"), 1):
        if (words := (text.replace(between, " ") if between else text).split()) and not words[0].startswith("#"):
            yield line, words


def _require_width(path: Path, row: Words, least: int, form: str) -> None:
    if not least <= len(row[1]) <= len(form.split()):
        raise file_error(path, row[0], "bad-row", f"this row has {counted(len(row[1]), 'value')}; it must be: {form}")


def _whole(path: Path, line: int, text: str, what: str = "a node's number") -> int:
    if not re.fullmatch(r"[0-9]{1,9}(\.0*)?", text):
        raise file_error(path, line, "bad-value", f"{quote(text)} is not {what}")
    return int(float(text))


def read_teavar(source: Source, sketch: Sketch) -> None:
    """Whatever its header says, TeaVaR reads the first column as the source."""
    arcs, rows = [], list(lines_of(source))[1:]
    limit_arcs(source.path, len(rows))
    for line, words in rows:
        _require_width(source.path, (line, words), 3, "source destination capacity probability")
        a, b = (str(_whole(source.path, line, word)) for word in words[:2])
        arcs.append(arc := Edge(a, b, line, capacity_bps=sketch.rate(words[2], line)))
        try:
            arc.failure_probability = parse_share(words[3]) if words[3:] else None
        except ValueError as error:
            raise sketch.fault(line, f"failure probability: {error}") from None
    numbers = [int(key) for arc in arcs for key in (arc.a, arc.b)]
    first = sketch.first_row = 0 if 0 in numbers else 1
    if (listing := source.path.parent / TEAVAR_NODES).is_file():
        names = [" ".join(words) for _, words in lines_of(Source.read(listing))][1:]
    else:
        limit_count(source.path, None, last := max(numbers, default=0), MAX_SITES, "sites")
        names = [f"s{number}" for number in range(first, last + 1)]
        sketch.notes.append(f"there is no {TEAVAR_NODES} beside it, so sites are named after their numbers")
    for number, name in enumerate(names, first):
        sketch.add_node(str(number), Node(name, 1))
    sketch.name, sketch.matrix_rows = source.path.resolve().parent.name, list(sketch.nodes)
    sketch.add_arcs(arcs)


def _section(path: Path, rows: list[Words], word: str, form: str) -> list[Words]:
    """Takes a REPETITA section off the rows: its word and count, a header, and that many entries."""
    if not rows or rows[0][1][0].upper() != word or len(rows[0][1]) != 2:
        raise file_error(path, rows[0][0] if rows else 1, "missing", f"a line with {word} and their number is missing")
    line, count = rows[0][0], _whole(path, rows[0][0], rows[0][1][1], "a count")
    end = next((index for index, (_, words) in enumerate(rows) if index and words[0] == "EDGES"), len(rows))
    entries, rows[:end] = rows[2:end], []
    if len(entries) != count:
        raise file_error(
            path, line, "bad-value", f"this announces {count:,} {word.lower()}, but {len(entries):,} follow"
        )
    for entry in entries:
        _require_width(path, entry, len(form.split()), form)
    return entries


def read_repetita(source: Source, sketch: Sketch) -> None:
    """Edges name nodes by their rows, which need not be the numbers that their labels start with."""
    path, rows = source.path, list(lines_of(source))
    for index, (line, (label, *texts)) in enumerate(_section(path, rows, "NODES", "label x y")):
        x, y = (sketch.number(text, line, "coordinate") for text in texts)
        sketch.add_node(str(index), Node(label, line, x, y) if x or y else Node(label, line))
    limit_arcs(path, len(rows) - 2)
    arcs = []
    for line, (_, a, b, _, rate, delay) in _section(path, rows, "EDGES", "label src dest weight bw delay"):
        if (microseconds := sketch.number(delay, line, "delay")) < 0:
            raise sketch.fault(line, f"delay: {quote(delay)} is negative")
        ends = (str(_whole(path, line, each)) for each in (a, b))
        arcs.append(
            Edge(next(ends), next(ends), line, None, sketch.rate(rate, line, "kbps"), latency_ms=microseconds / 1000)
        )
    sketch.name, sketch.matrix_rows = path.stem, list(sketch.nodes)
    sketch.add_arcs(arcs)


def _site_at(path: Path, line: int, text: str, sites: Sequence[str], first: int) -> str:
    if not first <= (number := _whole(path, line, text)) < first + len(sites):
        message = f"there is no node {number}; the network's are numbered {first} to {first + len(sites) - 1}"
        raise file_error(path, line, "unknown-site", message)
    return sites[number - first]


def repetita_traffic(source: Source, sites: Sequence[str]) -> Traffic:
    path, entries = source.path, _section(source.path, list(lines_of(source)), "DEMANDS", "label src dest bw")
    flows = [
        Flow(_site_at(path, line, src, sites, 0), _site_at(path, line, dst, sites, 0), line, label)
        for line, (label, src, dst, _) in entries
    ]
    return Traffic(path, flows, [[finite_number(path, line, words[3], "bw") for line, words in entries]], "kbps")


def teavar_traffic(source: Source, sites: Sequence[str], first: int | None) -> Traffic:
    """Its list form. Where the network doesn't tell how nodes are numbered, that is from 1, unless there is a 0."""
    path, rows = source.path, list(lines_of(source))[1:]
    for row in rows:
        _require_width(path, row, 3, "source destination amount")
    if first is None:
        first = 0 if any("0" in words[:2] for _, words in rows) else 1
    flows = [
        Flow(_site_at(path, line, src, sites, first), _site_at(path, line, dst, sites, first), line)
        for line, (src, dst, _) in rows
    ]
    return Traffic(path, flows, [[finite_number(path, line, words[2], "amount") for line, words in rows]])


def bare_matrices(source: Source, sites: Sequence[str], unit: str) -> Traffic:
    """A whole matrix on each line, or one row on each."""
    path, size, rows = source.path, len(sites), list[tuple[int, list[float]]]()
    limit_count(path, None, size**2, MAX_CELLS, "cells")
    # Where commas are all that is between the values, they aren't decimal.
    between = ";" if ";" in source.text else None if re.search(r"\d[ \t]+[\d.]", source.text) else ","
    for line, words in lines_of(source, between):
        if len(words) not in (size, size**2) or (rows and len(words) != len(rows[0][1])):
            wanted = f"{size:,} sites need {size**2:,} on each line, or {size:,} on each of {size:,} lines"
            raise file_error(path, line, "bad-row", f"this line has {counted(len(words), 'value')}, but {wanted}")
        limit_count(path, line, (len(rows) + 1) * len(words), MAX_CELLS, "cells")
        rows.append((line, [finite_number(path, line, word, "traffic") for word in words]))
    if not rows or (len(rows) * len(rows[0][1])) % size**2:
        raise file_error(path, rows[-1][0] if rows else 1, "bad-row", f"the last matrix has fewer than {size:,} rows")
    amounts = np.array([values for _, values in rows]).reshape(-1, size**2)
    is_used = amounts.any(0) & ~np.eye(size, dtype=np.bool_).ravel()
    cells = np.flatnonzero(is_used).tolist()
    flows = [Flow(sites[cell // size], sites[cell % size], rows[cell // len(rows[0][1])][0]) for cell in cells]
    return Traffic(path, flows, amounts[:, is_used], unit)
