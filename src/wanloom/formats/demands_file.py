"""demands.csv."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from datetime import datetime
from pathlib import Path
from typing import Any

from wanloom.errors import InputError, Problem, quote
from wanloom.formats.moments import day_comes_first, parse_moment
from wanloom.formats.sheet import Row, Sheet, read_sheet
from wanloom.formats.text import file_error
from wanloom.model.classification import complete_input
from wanloom.model.demand import Demand, Pair
from wanloom.model.match import format_match, parse_match
from wanloom.model.network import Network
from wanloom.model.quantities import format_moment, parse_bandwidth, parse_latency, parse_money, parse_share
from wanloom.model.record import clean_name

_REQUIRED = ("id", "src", "dst", "bandwidth", "availability")
_WINDOW = ("start", "end")
_OF_THE_DEMAND = ("availability", "price", "refund", *_WINDOW)
_NUMERIC = ("bandwidth", "reverse_bandwidth", "max_latency", "availability", "price", "refund")
_SYNONYMS_BY_COLUMN = {
    "id": ("demand", "demand_id", "name"),
    "src": ("source", "from", "origin"),
    "dst": ("destination", "dest", "to"),
    "bandwidth": ("bw", "rate"),
    "availability": ("required_availability", "sla"),
    "price": (),
    "refund": (),
    "class": (),
    "start": ("start_time", "start_date", "starts", "begin", "valid_from"),
    "end": ("end_time", "end_date", "ends", "until", "valid_to", "valid_until", "expires"),
    "reverse_bandwidth": (),
    "src_attachment": ("source_attachment",),
    "dst_attachment": ("destination_attachment",),
    "match": (),
    "max_latency": ("max_delay",),
    "avoid": ("exclude",),
    "note": ("notes", "comment", "comments", "description", "remarks"),
}
_COLUMN_BY_HEADING = {name: column for column, others in _SYNONYMS_BY_COLUMN.items() for name in (column, *others)}
# Below this, a bare number above 1 is likelier a mistyped probability than a percentage.
_BARE_AVAILABILITY_IS_PERCENT_FROM = 49.99


@dataclass
class _Draft:
    """A demand whose rows are still being read."""

    line: int
    terms: dict[str, Any] = field(default_factory=dict)
    pairs: list[Pair] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)


def read_demands(path: str | Path, network: Network) -> tuple[Demand, ...]:
    """Read a demands.csv for `network`. Raises InputError with the line of every fault."""
    path = Path(path)
    sheet = read_sheet(path, _COLUMN_BY_HEADING, _REQUIRED)
    parser_by_column = _parsers(sheet, network)
    drafts: dict[str, _Draft] = {}
    problems: list[Problem] = []
    for row in sheet.rows:
        try:
            values = _parse_row(path, row, parser_by_column)
            _add_row(path, row.line, values, drafts.setdefault(values["id"], _Draft(row.line)))
        except InputError as error:
            problems += error.problems
    complete = {name: draft for name, draft in drafts.items() if "availability" in draft.terms}
    for name in drafts.keys() - complete.keys() if not problems else ():
        message = f"demand {quote(name)} has no availability; write one such as 99.9%"
        problems.append(Problem("missing", message, file=str(path), line=drafts[name].line))
    demands = tuple(
        Demand(
            id=name,
            required_availability=draft.terms["availability"],
            price=draft.terms.get("price"),
            refund=draft.terms.get("refund"),
            start=draft.terms.get("start"),
            end=draft.terms.get("end"),
            pairs=tuple(draft.pairs),
        )
        for name, draft in complete.items()
    )
    try:
        complete_input(network, demands)
    except InputError as error:
        lines = [draft.lines for draft in complete.values()]
        for each in error.problems:
            match each.place:
                case (int(index), "pairs", int(position)):
                    each = replace(each, file=str(path), line=lines[index][position])
            problems.append(each)
    if problems:
        raise InputError(*sorted(problems, key=lambda problem: problem.line or 0))
    return demands


def _parsers(sheet: Sheet, network: Network) -> dict[str, Callable[[str], object]]:
    def unit(column: str) -> str:
        return sheet.unit_by_column.get(column, "")

    groups = {column: sheet.comma_groups(column, _NUMERIC) for column in _NUMERIC if column in sheet.unit_by_column}

    def bandwidth(text: str) -> int:
        if bps := parse_bandwidth(text, unit("bandwidth"), groups["bandwidth"]):
            return bps
        raise ValueError(f"{quote(text)} is zero; a demand needs some bandwidth")

    day_first = day_comes_first(row.cells.get(column, "") for row in sheet.rows for column in _WINDOW)

    def moment(text: str, column: str) -> datetime:
        return parse_moment(text, day_first, unit(column))

    return dict.fromkeys(("id", "src", "dst", "src_attachment", "dst_attachment"), clean_name) | {
        "bandwidth": bandwidth,
        "reverse_bandwidth": lambda text: parse_bandwidth(text, unit("reverse_bandwidth"), groups["reverse_bandwidth"]),
        "availability": lambda text: parse_share(text, unit("availability"), _BARE_AVAILABILITY_IS_PERCENT_FROM),
        "price": lambda text: parse_money(text, groups["price"]),
        "refund": lambda text: parse_share(text, unit("refund"), percent_from=1),
        "max_latency": lambda text: parse_latency(text, unit("max_latency"), groups["max_latency"]),
        "match": lambda text: format_match(parse_match(text)),
        "avoid": lambda text: _parse_names(text, network),
        "class": _require_guaranteed,
        "start": lambda text: moment(text, "start"),
        "end": lambda text: moment(text, "end"),
        "note": str,
    }


def _require_guaranteed(text: str) -> None:
    if text.lower() != "guaranteed":
        raise ValueError(f"{quote(text)} is not supported; this version plans only the class guaranteed")


def _parse_names(text: str, network: Network) -> tuple[str, ...]:
    """Split at semicolons, then commas, then spaces, but never inside the name of a site or a link."""

    def split(part: str, separators: str) -> list[str]:
        part = clean_name(part.strip()) if len(part) < 200 and "\n" not in part.strip() else part.strip()
        if part in network.site_by_name or part in network.link_by_name or not separators:
            return [part if separators else clean_name(part)]
        pieces = re.split(f"[{separators[0]}\n]", part)
        return [name for piece in pieces if piece.strip() for name in split(piece, separators[1:])]

    return tuple(dict.fromkeys(split(text, ";|, ")))


def _parse_row(path: Path, row: Row, parser_by_column: dict[str, Callable[[str], object]]) -> dict[str, Any]:
    faults = [("missing", f"{column} is missing") for column in _REQUIRED[:4] if column not in row.cells]
    values = {}
    for column, cell in row.cells.items():
        try:
            values[column] = parser_by_column[column](cell)
        except ValueError as error:
            faults.append(("bad-value", f"{column}: {error}"))
    if faults:
        raise InputError(*(Problem(code, message, file=str(path), line=row.line) for code, message in faults))
    return values


def _add_row(path: Path, line: int, values: dict[str, Any], draft: _Draft) -> None:
    name = f"demand {quote(values['id'])}"
    for column in _OF_THE_DEMAND:
        if column in values and draft.terms.get(column, values[column]) != values[column]:
            message = f"{name} has another {column} on line {draft.line}; rows with one id are one demand"
            raise file_error(path, line, "duplicate", f"{message}, so make them agree or change an id")
    terms = draft.terms | {column: values[column] for column in _OF_THE_DEMAND if column in values}
    if "start" in terms and "end" in terms and terms["end"] <= terms["start"]:
        times = f"ends at {format_moment(terms['end'])}, which is not after its start, {format_moment(terms['start'])}"
        raise file_error(path, line, "bad-value", f"{name} {times}")
    draft.terms = terms
    for pair in _pairs(values):
        ends = _identity(pair)
        if earlier := next(
            (n for other, n in zip(draft.pairs, draft.lines, strict=True) if _identity(other) == ends), 0
        ):
            message = f"{name} already has this pair from {pair.src} to {pair.dst}, on line {earlier}"
            raise file_error(path, line, "duplicate", f"{message}; remove a row, or give it its own id or match")
        draft.pairs.append(pair)
        draft.lines.append(line)


def _identity(pair: Pair) -> tuple[str | None, ...]:
    return pair.src, pair.dst, pair.src_attachment, pair.dst_attachment, pair.match


def _pairs(values: dict[str, Any]) -> list[Pair]:
    def pair(near: str, far: str, bandwidth_bps: int, match: str | None) -> Pair:
        return Pair(
            src=values[near],
            dst=values[far],
            bandwidth_bps=bandwidth_bps,
            src_attachment=values.get(f"{near}_attachment"),
            dst_attachment=values.get(f"{far}_attachment"),
            match=match,
            max_latency_ms=values.get("max_latency"),
            avoid=values.get("avoid", ()),
        )

    forward = pair("src", "dst", values["bandwidth"], values.get("match"))
    if not values.get("reverse_bandwidth"):
        return [forward]
    mirrored = format_match([alternative.mirrored() for alternative in forward.alternatives])
    return [forward, pair("dst", "src", values["reverse_bandwidth"], mirrored or None)]
