"""network.yaml."""

import contextlib
import itertools
import json
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, model_validator

from wanloom.errors import Problem, quote
from wanloom.formats.document import YamlDocument
from wanloom.model.network import Link, Network, Port, RiskGroup, Site, Tunnel
from wanloom.model.quantities import parse_bandwidth, parse_share
from wanloom.model.record import MAX_NAME_LENGTH, Milliseconds, Name, Record
from wanloom.model.validation import network_problems, unknown, walk_fault

MAX_PARALLEL_CHOICES = 64


def _from_text(parse: Callable[[str], float]) -> BeforeValidator:
    def convert(value: object) -> float:
        if not isinstance(value, str):
            raise ValueError("this must be a single value")
        return parse(value)

    return BeforeValidator(convert)


Bandwidth = Annotated[int, _from_text(parse_bandwidth)]
Chance = Annotated[float, _from_text(parse_share)]


class _LinkEntry(Record):
    name: Name | None = None
    a: Name
    b: Name
    capacity: Bandwidth
    reverse_capacity: Bandwidth | None = None
    failure_probability: Chance
    latency: Milliseconds | None = None
    a_port: Port | None = None
    b_port: Port | None = None


class _RiskGroupEntry(Record):
    name: Name
    links: tuple[Name, ...] = Field(min_length=1)
    failure_probability: Chance


class _TunnelEntry(Record):
    sites: tuple[Name, ...] = Field(min_length=2)
    links: tuple[Name, ...] | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_sites(cls, value: Any) -> Any:
        return {"sites": value} if isinstance(value, list) else value


class _NetworkFile(Record):
    name: Name | None = None
    sites: tuple[Annotated[Site, BeforeValidator(lambda v: {"name": v} if isinstance(v, str) else v)], ...] = Field(
        min_length=2
    )
    links: tuple[_LinkEntry, ...]
    risk_groups: tuple[_RiskGroupEntry, ...] = ()
    tunnels: tuple[_TunnelEntry, ...] = ()


def read_network(path: str | Path) -> Network:
    """Read a network.yaml. Raises InputError with the line of every fault."""
    return _network_in(YamlDocument(Path(path)))


def parse_network(data: bytes, name: str) -> Network:
    """The same for what is not in a file. JSON may be indented with tabs, which YAML doesn't allow."""
    with contextlib.suppress(ValueError, RecursionError):
        json.loads(data)
        data = data.replace(b"\t", b" ")
    return _network_in(YamlDocument(Path(name), data))


def _network_in(document: YamlDocument) -> Network:
    entries = document.validated(_NetworkFile)
    groups = tuple(RiskGroup(**group.model_dump()) for group in entries.risk_groups)
    network = Network(name=entries.name, sites=entries.sites, links=tuple(_links(entries.links)), risk_groups=groups)
    problems = network_problems(network)
    pinned: list[Tunnel] = []
    for index, entry in enumerate(entries.tunnels):
        found = _pinned(network, entry, index)
        if isinstance(found, Problem):
            problems.append(found)
        else:
            pinned += found
    if problems:
        raise document.error(problems)
    return network.model_copy(update={"tunnels": tuple(dict.fromkeys(pinned))})


def _links(entries: tuple[_LinkEntry, ...]) -> Iterator[Link]:
    """A link with no name is called A-B, and parallel ones A-B-2, A-B-3 and so on."""
    taken = {entry.name for entry in entries}
    for entry in entries:
        name = entry.name
        if name is None:
            stem = f"{entry.a}-{entry.b}"[: MAX_NAME_LENGTH - 10]
            names = itertools.chain([stem], (f"{stem}-{number}" for number in itertools.count(2)))
            taken.add(name := next(each for each in names if each not in taken))
        yield Link(
            name=name,
            a=entry.a,
            b=entry.b,
            capacity_bps=entry.capacity,
            reverse_capacity_bps=entry.reverse_capacity,
            failure_probability=entry.failure_probability,
            latency_ms=entry.latency,
            a_port=entry.a_port,
            b_port=entry.b_port,
            assigned=() if entry.name else ("name",),
        )


def _pinned(network: Network, entry: _TunnelEntry, index: int) -> list[Tunnel] | Problem:
    """A list of sites pins every choice among the parallel links between them."""
    place = ("tunnels", index)
    if stranger := next((site for site in entry.sites if site not in network.site_by_name), None):
        return unknown("site", stranger, network.site_by_name, "the pinned tunnel passes", place)
    if entry.links is not None:
        choices = [[link] for link in entry.links]
    else:
        ends = list(itertools.pairwise(entry.sites))
        choices = [[link.name for link in network.links if {link.a, link.b} == {a, b}] for a, b in ends]
        if [] in choices:
            a, b = ends[choices.index([])]
            return Problem("bad-tunnel", f"the pinned tunnel needs a link between {quote(a)} and {quote(b)}", place)
    if math.prod(map(len, choices)) > MAX_PARALLEL_CHOICES:
        message = "the pinned tunnel crosses too many parallel links; write {sites: [...], links: [...]} to choose"
        return Problem("bad-tunnel", message, place)
    tunnels = [Tunnel(sites=entry.sites, links=links) for links in itertools.product(*choices)]
    walks = [tunnel for tunnel in tunnels if not walk_fault(network, tunnel)]
    return walks or Problem("bad-tunnel", f"the pinned tunnel {walk_fault(network, tunnels[0])}", place)
