"""GML and GraphML, as the Topology Zoo and graph libraries write them."""

import contextlib
from collections.abc import Iterable, Mapping

from wanloom.errors import counted
from wanloom.formats.importing.sketch import Node, Sketch
from wanloom.formats.importing.tree import Element
from wanloom.formats.limits import limit_arcs
from wanloom.formats.links import Edge
from wanloom.model.quantities import parse_latency, parse_length, parse_period, parse_share

Attributes = Mapping[str, str]
"""By their names in lower case."""

_NOT_BUILT = ("future", "planned", "planning", "proposed")


def read_gml(root: Element, sketch: Sketch) -> None:
    def attributes(element: Element) -> Attributes:
        return {child.tag.lower(): child.text for child in element.children}

    graph = _only_graph(root, sketch)
    nodes, edges = ([(each.line, attributes(each)) for each in graph.all(tag)] for tag in ("node", "edge"))
    _fill(sketch, attributes(graph), nodes, edges, is_directed=graph.text_at("directed") == "1")


def read_graphml(root: Element, sketch: Sketch) -> None:
    keys = root.all("key")
    name_by_id = {key.attributes.get("id"): key.attributes.get("attr.name", "").lower() for key in keys}
    defaults = [key for key in keys if key.text_at("default")]

    def described(tag: str) -> list[tuple[int, Attributes]]:
        usual = {
            name_by_id[key.attributes.get("id")]: key.text_at("default")
            for key in defaults[:100]
            if key.attributes.get("for", "all") in ("all", tag)
        }
        found: list[tuple[int, Attributes]] = []
        for element in [graph] if tag == "graph" else graph.all(tag):
            data = {name_by_id.get(each.attributes.get("key"), ""): each.text for each in element.all("data")}
            drawn = [each.text for each in element.all("data/ShapeNode/NodeLabel")][:1]  # As yEd writes labels.
            found.append((element.line, usual | dict(zip(["label"], drawn, strict=False)) | data | element.attributes))
        return found

    graph = _only_graph(root, sketch)
    for nested in graph.all("node/graph") + graph.all("hyperedge"):
        raise sketch.fault(nested.line, "groups of nodes and hyperedges are not read; ungroup them")
    is_directed = graph.attributes.get("edgedefault") == "directed"
    _fill(sketch, described("graph")[0][1], described("node"), described("edge"), is_directed=is_directed)


def _only_graph(root: Element, sketch: Sketch) -> Element:
    if len(graphs := root.all("graph")) != 1:
        raise sketch.fault(graphs[1].line if graphs else 1, f"the file must hold one graph, and has {len(graphs)}")
    return graphs[0]


def _fill(
    sketch: Sketch,
    graph: Attributes,
    nodes: Iterable[tuple[int, Attributes]],
    edges: list[tuple[int, Attributes]],
    *,
    is_directed: bool,
) -> None:
    sketch.name = _first(graph, "network", "name", "label")
    outside = 0
    for line, node in nodes:
        if "id" not in node:
            raise sketch.fault(line, "this node has no id", "missing")
        angles = (_first(node, "longitude", "lon", "lng"), _first(node, "latitude", "lat"))
        longitude, latitude = (sketch.number(text, line, "coordinate") if text else None for text in angles)
        label = node.get("label", node.get("name", node["id"]))
        sketch.add_node(node["id"], Node(label, line, longitude, latitude))
        outside += node.get("internal") == "0" or node.get("hyperedge") == "1"
    if outside:
        sketch.notes.append(f"kept as sites: {counted(outside, 'node')} marked as another network or a junction")
    if unbuilt := sum(_first(edge, "linkstatus", "linklabel").lower() in _NOT_BUILT for _, edge in edges):
        sketch.notes.append(f"kept, though marked as only planned: {counted(unbuilt, 'link')}")
    limit_arcs(sketch.path, len(edges))
    found = [_edge(sketch, line, edge) for line, edge in edges]
    if is_directed:
        sketch.add_arcs(found)
    else:
        sketch.edges += found


def _edge(sketch: Sketch, line: int, given: Attributes) -> Edge:
    if "source" not in given or "target" not in given:
        raise sketch.fault(line, "this edge needs a source and a target", "missing")
    edge = described_edge(sketch, Edge(given["source"], given["target"], line), given)
    if raw := given.get("linkspeedraw"):
        edge.capacity_bps = sketch.rate(raw, line, "bps")
    elif speed := given.get("linkspeed"):
        edge.capacity_bps = sketch.rate(speed, line, given.get("linkspeedunits", ""))
    return edge


def described_edge(sketch: Sketch, edge: Edge, given: Attributes) -> Edge:
    """With the attributes that go by their usual names. A length or latency with no unit could be any, and is none."""
    if capacity := _first(given, "capacity", "bandwidth", "bw"):
        edge.capacity_bps = sketch.rate(capacity, edge.line)
    for name, field, parse in (
        ("failure_probability", "failure_probability", parse_share),
        ("mtbf", "mtbf_s", parse_period),
        ("mttr", "mttr_s", parse_period),
    ):
        try:
            setattr(edge, field, parse(given[name]) if given.get(name) else None)
        except ValueError as error:
            raise sketch.fault(edge.line, f"{name}: {error}") from None
    with contextlib.suppress(ValueError):
        edge.latency_ms = parse_latency(_first(given, "latency", "delay"))
    with contextlib.suppress(ValueError):
        edge.length_km = parse_length(_first(given, "length", "distance"))
    return edge


def _first(attributes: Attributes, *names: str) -> str:
    return next(filter(None, map(attributes.get, names)), "")
