"""One packet's ways through model switches, hop by hop."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from wanloom.bmv2_testbed.model.switch import Output
from wanloom.bmv2_testbed.model.wan import Journey, ModelWan
from wanloom.bmv2_testbed.probes import Probe, forced, pattern_of, plain_probe
from wanloom.errors import InputError, Problem, quote
from wanloom.model.match import Alternative, parse_match
from wanloom.model.network import Network
from wanloom.model.sites import Home
from wanloom.p4src.wire import LOW_LATENCY, RESERVED, SLOTS, UNRESERVED

_QUEUE_NAMES = {LOW_LATENCY: "low-latency", RESERVED: "reserved", UNRESERVED: "unreserved"}


@dataclass(frozen=True)
class TracedHop:
    """A packet as a switch sends it over a link. With VLANs its `label` is the tag, and with VXLAN the VNI."""

    switch: str
    port: int
    link: str
    label: int | None
    queue: str


@dataclass(frozen=True)
class Policer:
    """A meter that a packet passes."""

    id: int | str
    rate_bps: float
    burst_bytes: float


@dataclass(frozen=True)
class TracedPath:
    """The way of a `share` of the flows that are like a packet. `sites` are the switches that it passes.

    It ends with the `exit_port` of the last, or is `dropped` there, for that reason.
    """

    share: float
    sites: tuple[str, ...]
    policers: tuple[Policer, ...]
    hops: tuple[TracedHop, ...]
    exit_port: int | None
    dropped: str | None


def parse_packet(text: str) -> Alternative:
    """A match that names one value of each field. Raises InputError."""
    try:
        packet, *others = parse_match(text)
    except ValueError as error:
        raise InputError(Problem("bad-value", f"the packet: {error}")) from None
    sizes = (
        *(p.num_addresses for p in (packet.src, packet.dst) if p),
        len(packet.sport or ()),
        len(packet.dport or ()),
    )
    if others or max(sizes) > 1:
        cause = "is many packets; give one value of each field"
    elif not packet.dst:
        cause = "has no dst"
    elif len(packet.protocols) > 1:
        cause = "has a port, and so needs a proto"
    else:
        return packet
    raise InputError(Problem("bad-value", f"{quote(text)} {cause}, as in 'dst=10.9.1.1 proto=tcp dport=443'"))


def probe_of(packet: Alternative, home: Home) -> Probe:
    """The packet as it enters at a home, with stand-ins for the fields that were left out."""
    family = packet.families[0]
    return forced(plain_probe(home, family), {"dscp": (0, -1), **pattern_of(home, family, packet)})


def traced_paths(wan: ModelWan, network: Network, encap: str, probe: Probe, share: float) -> Iterator[TracedPath]:
    """The ways of a probe, which stands for that share of the flows. The slots that go alike are one."""
    slots_by_way: dict[TracedPath, int] = {}
    for journey in wan.send(probe):
        way = _way(network, encap, probe, journey, wan.outputs_along(probe, journey))
        slots_by_way[way] = slots_by_way.get(way, 0) + journey.slots.bit_count()
    for way, slots in sorted(slots_by_way.items(), key=lambda each: -each[1]):
        yield TracedPath(share * slots / SLOTS, way.sites, way.policers, way.hops, way.exit_port, way.dropped)


def _way(network: Network, encap: str, probe: Probe, journey: Journey, outputs: Sequence[Output]) -> TracedPath:
    steps, way_out = journey.path
    hops = tuple(
        TracedHop(hop.site, sent.port, hop.link, _label(sent, encap), _QUEUE_NAMES.get(sent.queue, str(sent.queue)))
        for (hop, _), sent in zip(steps, outputs, strict=True)
    )
    sites = (probe.site, *(network.link_by_name[hop.link].far_end(hop.switch) for hop in hops))
    policers = tuple(Policer(each.id, each.rate_bps, each.burst_bits / 8) for each in journey.meters)
    dropped = None if way_out else journey.cause or "it loops"
    return TracedPath(0, sites, policers, hops, way_out[1] if way_out else None, dropped)


def _label(sent: Output, encap: str) -> int | None:
    packet = sent.packet
    if encap == "vxlan":
        return packet.vni
    return packet.vlan or None if encap == "vlan" else packet.labels[0].value if packet.labels else None
