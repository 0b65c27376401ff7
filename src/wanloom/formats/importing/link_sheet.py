"""A table with a row for each link, and in a workbook perhaps one with the sites' coordinates."""

import warnings
from collections.abc import Sequence
from decimal import Decimal

from wanloom.errors import InputError, counted, listed, quote
from wanloom.formats.demands_file import BARE_AVAILABILITY_IS_PERCENT_FROM, SYNONYMS_BY_END
from wanloom.formats.importing.sketch import Node, Sketch, port_of
from wanloom.formats.limits import limit_arcs
from wanloom.formats.links import Edge
from wanloom.formats.sheet import Layout, Parsers, Row, Sheet, parse_row
from wanloom.formats.table import Table
from wanloom.formats.text import file_error
from wanloom.model.network import MAX_PORT, Port
from wanloom.model.quantities import parse_latency, parse_length, parse_period, parse_share
from wanloom.model.record import clean_name

LINKS = Layout(
    {
        "name": ("link", "id", "link_name", "link_id", "circuit", "circuit_id"),
        "a": ("src", *SYNONYMS_BY_END["src"], "a_site", "node_a", "node1", "node_1", "site_1", "from_node"),
        "b": (
            "dst",
            *SYNONYMS_BY_END["dst"],
            "z",
            "b_site",
            "site_z",
            "node_b",
            "node2",
            "node_2",
            "site_2",
            "to_node",
        ),
        "capacity": ("bandwidth", "bw", "speed", "rate", "link_speed", "link_capacity"),
        "reverse_capacity": ("reverse_bandwidth",),
        "failure_probability": ("probability", "prob_failure", "failure_prob", "p_fail", "unavailability"),
        "availability": ("uptime", "sla"),
        "mtbf": ("mttf",),
        "mttr": ("repair_time", "time_to_repair"),
        "length": ("distance",),
        "latency": ("delay",),
        "a_port": ("port_a", "src_port", "source_port"),
        "b_port": ("port_b", "dst_port", "destination_port", "z_port"),
    },
    usual=("a", "b", "capacity", "failure_probability"),
    required=("a", "b"),
    titles="link|circuit|network|topolog|edge",
)
_SITES = Layout(
    {"name": ("site", "site_name", "node", "id"), "latitude": ("lat",), "longitude": ("lon", "long", "lng")},
    usual=("name", "latitude", "longitude"),
    required=("name", "latitude", "longitude"),
    titles="site|node|location",
)
_FIELD_BY_COLUMN = {
    "capacity": "capacity_bps",
    "reverse_capacity": "reverse_capacity_bps",
    "mtbf": "mtbf_s",
    "mttr": "mttr_s",
    "length": "length_km",
    "latency": "latency_ms",
}
_NUMERIC = (*_FIELD_BY_COLUMN, "failure_probability", "availability")


def read_link_sheet(tables: Sequence[Table], sketch: Sketch) -> None:
    sheet = LINKS.read(sketch.path, tables)
    limit_arcs(sheet.path, len(sheet.rows))
    sketch.path, parsers, edges = sheet.path, _parsers(sheet, sketch), list[Edge]()

    def take(row: Row) -> None:
        values = parse_row(sheet.path, row, parsers, LINKS.required)
        values.pop("note", None)
        if (availability := values.pop("availability", None)) is not None:
            chance = float(1 - Decimal(repr(availability)))
            if abs(values.setdefault("failure_probability", chance) - chance) > 1e-9:
                raise sketch.fault(row.line, "the availability and the failure probability don't add up to 1; keep one")
        if values["a"] == values["b"]:
            raise sketch.fault(row.line, "a link must join two different sites", "bad-link")
        edges.append(Edge(line=row.line, **{_FIELD_BY_COLUMN.get(key, key): each for key, each in values.items()}))

    if problems := sheet.each_row(take):
        raise InputError(*problems)
    for edge in edges:
        for name in (each for each in (edge.a, edge.b) if each not in sketch.nodes):
            sketch.add_node(name, Node(name, edge.line))
    sketch.add_edges_or_arcs(edges)
    _note_likely_slips(sketch)
    others = [table for table in tables if table.path != sheet.path]
    if (found := _SITES.find(others)) and not _SITES.missing_in(_SITES.columns_in(found[0].top[found[1]][1])):
        with warnings.catch_warnings(action="ignore"):  # Such a sheet has many other columns.
            _place_sites(_SITES.read(sketch.path, others), sketch)


def _parsers(sheet: Sheet, sketch: Sketch) -> Parsers:
    unit, groups = sheet.unit, {column: sheet.comma_groups(column, _NUMERIC) for column in _FIELD_BY_COLUMN}
    return {
        **dict.fromkeys(("name", "a", "b"), clean_name),
        **{each: sheet.bandwidth_parser(each, _NUMERIC, sketch.assume) for each in ("capacity", "reverse_capacity")},
        "failure_probability": lambda text: parse_share(text, unit("failure_probability")),
        "availability": lambda text: parse_share(text, unit("availability"), BARE_AVAILABILITY_IS_PERCENT_FROM),
        "mtbf": lambda text: parse_period(text, unit("mtbf"), groups["mtbf"]),
        "mttr": lambda text: parse_period(text, unit("mttr"), groups["mttr"]),
        "length": lambda text: parse_length(text, unit("length"), groups["length"]),
        "latency": lambda text: parse_latency(text, unit("latency"), groups["latency"]),
        **dict.fromkeys(("a_port", "b_port"), _parse_port),
    }


def _parse_port(text: str) -> Port:
    if not (port := port_of(text.removesuffix(".0"))):
        raise ValueError(f"{quote(text)} is not a number from 1 to {MAX_PORT}")
    return port


def _note_likely_slips(sketch: Sketch) -> None:
    """Either would make the network stronger or weaker than it is, and neither is sure to be a mistake."""
    ends = [frozenset((edge.a, edge.b)) for edge in sketch.edges]
    if parallel := len(ends) - len(set(ends)):
        sketch.notes.append(f"read as parallel links: {counted(parallel, 'row')} with the sites of an earlier one")
    spellings: dict[str, list[str]] = {}
    for name in sketch.nodes:
        spellings.setdefault(name.casefold(), []).append(quote(name))
    sketch.notes += [f"{listed(names)} are different sites" for names in spellings.values() if names[1:]][:5]


def _place_sites(sheet: Sheet, sketch: Sketch) -> None:
    def degrees(text: str) -> float:
        try:
            return float(text.replace(",", ".").replace("\u2212", "-").rstrip("°"))
        except ValueError:
            raise ValueError(f"{quote(text)} is not in degrees, such as -71.06") from None

    def take(row: Row) -> None:
        values = parse_row(sheet.path, row, {"name": clean_name, "latitude": degrees, "longitude": degrees}, ["name"])
        if not (abs(values.get("latitude", 0)) <= 90 and abs(values.get("longitude", 0)) <= 180):
            raise file_error(sheet.path, row.line, "bad-value", "these coordinates are not on the globe")
        if node := sketch.nodes.get(values["name"]):
            node.latitude, node.longitude = values.get("latitude"), values.get("longitude")

    if problems := sheet.each_row(take):
        raise InputError(*problems)
