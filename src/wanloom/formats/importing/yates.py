"""YATES's topologies, which are DOT graphs of switches and hosts, and other DOT graphs."""

import re
from collections.abc import Mapping
from pathlib import Path

from wanloom.errors import InputError, Problem, counted, quote, suggestion
from wanloom.formats.importing.dot import Dot
from wanloom.formats.importing.graphs import described_edge
from wanloom.formats.importing.sketch import Node, Sketch, port_of
from wanloom.formats.links import Edge
from wanloom.formats.text import Source, file_error

_RATE = re.compile(r"(\d{1,20}(?:\.\d{1,20})?)\s*([kKMGT]?)([bB])ps")


def read_dot(source: Source, sketch: Sketch) -> None:
    graph = Dot(source).graph
    type_by_node = {name: node.attributes.get("type") for name, node in graph.nodes.items()}
    is_yates = "switch" in type_by_node.values()
    sketch.kind, sketch.name = "YATES" if is_yates else "DOT", sketch.path.stem
    switches_by_host = {name: list[str]() for name, kind in type_by_node.items() if kind == "host"}
    edges = []
    for a, b, (line, given) in graph.edges:
        for host, other in ((a, b), (b, a)):
            if host in switches_by_host and other not in switches_by_host:
                switches_by_host[host].append(other)
        if a not in switches_by_host and b not in switches_by_host:
            edge = Edge(a, b, line, a_port=port_of(given.get("src_port")), b_port=port_of(given.get("dst_port")))
            edges.append(described_edge(sketch, edge, _with_binary_rate(given) if is_yates else given))
    rows = _hosts_in_order(sketch, switches_by_host) if switches_by_host else None
    # With the sites in their hosts' order, a matrix still fits the network once that is saved as YAML.
    for name in dict.fromkeys([*(rows if isinstance(rows, list) else ()), *graph.nodes]):
        if name not in switches_by_host:
            sketch.add_node(name, Node(name, graph.nodes[name].line))
    if graph.is_directed:
        sketch.add_arcs(edges)
    else:
        sketch.edges += edges
    if is_yates:
        sketch.matrix_rows, sketch.matrix_unit = rows, "bps"
        sketch.notes.append("capacities are in powers of 1024, as YATES reads them: 1Gbps is 1.074 Gbps")
    if switches_by_host:
        sketch.notes.append(f"left out: {counted(len(switches_by_host), 'host')}, and their links")


def _with_binary_rate(given: Mapping[str, str]) -> Mapping[str, str]:
    if not (rate := _RATE.fullmatch(given.get("capacity", "").strip())):
        return given
    size = 1024 ** ["", "K", "M", "G", "T"].index(rate[2].upper()) * (8 if rate[3] == "B" else 1)
    return {**given, "capacity": f"{int(float(rate[1]) * size)} bps"}


def _hosts_in_order(sketch: Sketch, switches_by_host: Mapping[str, list[str]]) -> list[str] | Problem:
    """Each host's switch, in the order of the rows of a matrix. A problem matters only if there is a matrix."""
    name = f"{sketch.path.stem}.hosts"
    beside: list[Path] = [sketch.path.parent / name, sketch.path.parent / ".." / "hosts" / name]
    if not (path := sketch.assume.hosts or next((each for each in beside if each.is_file()), None)):
        message = f"the order of the hosts in a matrix is unknown; put {name} beside this file, or give --hosts"
        return Problem("missing", message, file=str(sketch.path), line=1)
    switches, twice = [], 0
    try:
        for line, host in enumerate(map(str.strip, Source.read(path).text.split("\n")), 1):
            if host and not switches_by_host.get(host):
                message = f"{quote(host)} is no host with a switch in {sketch.path}{suggestion(host, switches_by_host)}"
                raise file_error(path, line, "unknown-site", message)
            switches += switches_by_host.get(host, [])[:1]
            twice += len(set(switches_by_host.get(host, []))) > 1
    except InputError as error:
        if sketch.assume.hosts:
            raise
        return error.problems[0]
    if twice:
        sketch.notes.append(f"{counted(twice, 'host')} had several switches, and count as behind the first")
    return switches
