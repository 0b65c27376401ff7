"""The reader of network.yaml."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from wanloom.errors import MAX_PROBLEMS, Place, Problem, listed, quote
from wanloom.formats.assumptions import Assumptions
from wanloom.formats.disk.limits import MAX_LINKS, MAX_SITES, MAX_VALUES, limit_count
from wanloom.formats.disk.text import Source, file_error
from wanloom.formats.documents.yaml_document import YamlDocument
from wanloom.formats.links import links_from, switch_by_site
from wanloom.formats.network_entries import NetworkFile, ParsingContext, TunnelEntry, sites_in
from wanloom.formats.values.headings import is_slip
from wanloom.formats.values.marks import DecimalMarks
from wanloom.model.checks.problems import unknown
from wanloom.model.checks.routes import walk_fault
from wanloom.model.checks.validation import network_problems
from wanloom.model.network import Network, RiskGroup, Tunnel

MAX_PARALLEL_CHOICES = 64
_MAX_RISK_GROUPS = MAX_VALUES // 8
"""The most risk groups. So many would fill a file, as each has at least eight values."""
_NUMERIC = (
    "capacity",
    "reverse_capacity",
    "failure_probability",
    "mtbf",
    "mttr",
    "length",
    "latency",
    "metric",
    "queueing_budget",
)
_WITH_NUMBERS = ("links", "sites", "switches", "attachments", "homes")


def parse_network(data: bytes, name: str) -> Network:
    """Parse the bytes of a network.yaml that is not in a file, such as a request's body."""
    if not is_network_file((document := YamlDocument(Source(Path(name), data))).values):
        message = "this is not wanloom's network, with its sites and links; wanloom import converts other formats"
        raise file_error(document.path, 1, "bad-format", message)
    return network_in(document, Assumptions(), [])


def is_network_file(values: object) -> bool:
    """Whether a document is meant to be a network.yaml, whatever its faults."""
    if not isinstance(values, dict):
        return False
    known = {
        name for key in values for name in NetworkFile.model_fields if name == key.lower() or is_slip(key[:50], name)
    }
    links = values.get("links")
    has_our_links = isinstance(links, list) and any(isinstance(k, dict) and {"a", "b"} <= k.keys() for k in links)
    return has_our_links or {"sites", "links"} <= known or (len(known) == len(values) and not links)


def _marks_in(values: Any) -> DecimalMarks:
    def entries(holder: object) -> Iterator[dict[str, Any]]:
        lists = (holder.get(key) for key in _WITH_NUMBERS) if isinstance(holder, dict) else ()
        for entry in (each for own in lists if isinstance(own, list) for each in own if isinstance(each, dict)):
            yield entry
            yield from entries(entry)

    found = [values, *entries(values)] if isinstance(values, dict) else []
    return DecimalMarks({key: {k[key] for k in found if isinstance(k.get(key), str)} for key in _NUMERIC}, ",")


def network_in(document: YamlDocument, assume: Assumptions, notes: list[str]) -> Network:
    """The network in a document. Adds to `notes` what it assumed. Raises InputError with the line of every fault."""
    for key, most in (
        (("sites", MAX_SITES), ("links", MAX_LINKS), ("risk_groups", _MAX_RISK_GROUPS))
        if isinstance(document.values, dict)
        else ()
    ):
        limit_count(document.path, document.line_of((key,)), len(document.values.get(key, ())), most, key)
    entries = document.validated(NetworkFile, ParsingContext(assume, _marks_in(document.values)))
    groups = tuple(RiskGroup(**group.model_dump()) for group in entries.risk_groups)
    edges = [entry.as_edge(document.line_of(("links", index))) for index, entry in enumerate(entries.links)]
    problems: list[Problem] = []
    sites = tuple(sites_in(entries, assume, problems))
    switch_count = sum(len(site.switches) or 1 for site in sites)
    limit_count(document.path, document.line_of(("sites",)), switch_count, MAX_SITES, "switches")
    links = links_from(document.path, sites, edges, assume, notes)
    network = Network(
        name=entries.name, queueing_budget_ms=entries.queueing_budget, sites=sites, links=links, risk_groups=groups
    )
    problems += network_problems(network)
    only_switches = switch_by_site(sites)
    pinned, hops = list[Tunnel](), 0
    for index, entry in enumerate(entries.tunnels):
        switches = tuple(only_switches.get(name, name) for name in entry.sites)
        found = _pinned(network, entry.model_copy(update={"sites": switches}), index)
        if not isinstance(found, Problem):
            pinned += found
            hops += sum(len(tunnel.links) + 10 for tunnel in found)
            limit_count(
                document.path,
                document.line_of(("tunnels", index)),
                hops,
                MAX_VALUES,
                "values, with each choice of parallel links in its tunnels",
            )
        elif len(problems := [*problems, found]) >= MAX_PROBLEMS:
            break
    if problems:
        raise document.error(replace(each, place=_as_written(each.place)) for each in problems)
    return network.model_copy(update={"tunnels": tuple(dict.fromkeys(pinned))})


def _as_written(place: Place) -> Place:
    return tuple(step.removesuffix("_bps") if isinstance(step, str) else step for step in place)


def _pinned(network: Network, entry: TunnelEntry, index: int) -> list[Tunnel] | Problem:
    """The tunnels that an entry pins. A list of switches pins every choice among the parallel links between them."""
    place = ("tunnels", index)
    if stranger := next((name for name in entry.sites if name not in network.switch_by_name), None):
        if site := network.site_by_name.get(stranger):
            own = listed([quote(each.name) for each in site.switches], "or")
            return Problem("bad-tunnel", f"the pinned tunnel names the site {quote(stranger)}; write {own}", place)
        kind = ("site", "switch")[network.format - 1]
        return unknown(kind, stranger, network.switch_by_name, "the pinned tunnel passes", place)
    first, last = entry.sites[0], entry.sites[-1]
    if first != last and network.site_by_switch[first] is network.site_by_switch[last]:
        return Problem("bad-tunnel", "the pinned tunnel must lead from one site to another", place)
    if entry.links is not None:
        choices = [[link] for link in entry.links]
    else:
        ends = list(itertools.pairwise(entry.sites))
        choices = [network.links_by_ends.get(frozenset(each), []) for each in ends]
        if [] in choices:
            a, b = ends[choices.index([])]
            return Problem("bad-tunnel", f"the pinned tunnel needs a link between {quote(a)} and {quote(b)}", place)
    if math.prod(map(len, choices)) > MAX_PARALLEL_CHOICES:
        message = "the pinned tunnel crosses too many parallel links; write {sites: [...], links: [...]} to choose"
        return Problem("bad-tunnel", message, place)
    tunnels = [Tunnel(sites=entry.sites, links=links) for links in itertools.product(*choices)]
    walks = [tunnel for tunnel in tunnels if not walk_fault(network, tunnel)]
    return walks or Problem("bad-tunnel", f"the pinned tunnel {walk_fault(network, tunnels[0])}", place)
