"""Probes: the test packets for a plan, and the pair that each belongs to."""

import ipaddress
import itertools
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from wanloom.bmv2_testbed.packets import ARP, Label, Packet
from wanloom.compiler.ranges import SLOT_BITS, slot_prefix
from wanloom.compiler.routes import Route
from wanloom.compiler.settings import Settings
from wanloom.model.completion.overlaps import overlapping_groups
from wanloom.model.completion.precedence import by_source, precedence_by_pair
from wanloom.model.gateways import GatewayHost, gateway_host
from wanloom.model.match import ICMP, ICMP6, PROTOCOLS_WITH_PORTS, UDP, Alternative, Form, Prefix, port_mask
from wanloom.model.packet_sets import Box, box_of, free_box
from wanloom.model.plan import PairKey, Plan, PlannedPair
from wanloom.model.sites import Home, mac_number
from wanloom.p4src.wire import LABEL_TTL, RESERVED, SLOTS

Pattern = Mapping[str, tuple[int, int]]
"""A set of packets: for some fields of `Packet`, and for "port", a value and a mask."""

STAND_IN_MAC = "02:00:00:00:00:0e"
"""The neighbour behind every gateway while a bundle is verified."""
_Masks = tuple[tuple[str, int], ...]
_ALL = -1
_LINK_LOCAL = ipaddress.IPv6Network("fe80::/10")
_NEIGHBOUR_SOLICITATION, _ECHO_REQUEST = 135, 128
_LOWEST_IPV6_PROTOCOL = 2  # 0 would announce an extension header, and 1 is IPv4's own.
# Addresses set aside for documentation stand in where a match leaves one open.
_SOURCE = {4: 0xC0000201, 6: 0x20010DB8 << 96 | 1}
_DESTINATION = {4: 0xC6336401, 6: 0x20010DB8FFFF << 80 | 1}


class Probe(NamedTuple):
    """A test packet, with the switch and port at which it enters the WAN."""

    site: str
    port: int
    packet: Packet


class SlotBits(NamedTuple):
    """The address bits that stand for the slot, where a split is by address ranges. `field` is src or dst."""

    field: str
    shift: int

    @property
    def mask(self) -> int:
        return SLOTS - 1 << self.shift

    def put(self, address: int, slot: int) -> int:
        return address & ~self.mask | slot << self.shift


def width_of(field: str, family: int) -> int:
    return {"proto": 8, "dscp": 6, "sport": 16, "dport": 16, "vlan": 12}.get(field, 128 if family == 6 else 32)


def pattern_of(home: Home, family: int, form: Alternative) -> Pattern:
    exact = {"port": home.port_number, "vlan": home.vlan or 0, "family": family}
    exact |= {field: n for field in ("proto", "dscp") if (n := getattr(form, field)) is not None}
    ports = {field: _block(*port_mask(b)) for field, b in (("sport", form.sport), ("dport", form.dport)) if b}
    prefixes: dict[str, Prefix | None] = {"src": form.src, "dst": form.dst}
    ranges = {field: (int(p.network_address), int(p.netmask)) for field, p in prefixes.items() if p}
    return {field: (value, _ALL) for field, value in exact.items()} | ports | ranges


def _block(value: int, mask: int) -> tuple[int, int]:
    return value, _ALL if mask & 1 else mask


def _part_of(box: Box, near: Packet) -> Pattern:
    """The largest pattern inside a box, around the packet there that is nearest to a given one."""
    pattern = {}
    for field, (first, end) in zip(box._fields[1:], box[1:], strict=True):
        count = 2 ** width_of(field, near.family)
        value, size = min(max(getattr(near, field), first), end - 1), count
        while value - value % size < first or value - value % size + size > end:
            size //= 2
        pattern[field] = value - value % size, count - size
    return pattern


def stand_in_routes(host: GatewayHost) -> list[Route]:
    """The routes that a verifier writes in place of a broker's."""
    everywhere = ipaddress.IPv4Network("0.0.0.0/0"), ipaddress.IPv6Network("::/0")
    return [Route(each.attachment, p, mac_number(STAND_IN_MAC)) for each in host.gateways for p in everywhere]


def forced(probe: Probe, pattern: Pattern) -> Probe:
    """The nearest probe that is in the pattern."""
    values = {"port": probe.port, **probe.packet._asdict()}
    values |= {field: values[field] & ~mask | value for field, (value, mask) in pattern.items()}
    if values["proto"] in (ICMP, ICMP6):
        values.update(sport=values["sport"] & 0xFF, dport=values["dport"] & 0xFF)
    elif values["proto"] not in PROTOCOLS_WITH_PORTS:
        values.update(sport=0, dport=0)
    port = values.pop("port")
    return Probe(probe.site, port, Packet(**values))


def corners(probe: Probe, pattern: Pattern) -> list[Probe]:
    """The pattern's packets with every open bit clear, and with every open bit set."""
    family = pattern.get("family", (probe.packet.family,))[0]
    fields = ("src", "dst", "proto", "sport", "dport", "dscp")
    lowest = dict.fromkeys(fields, 0) | {"proto": _LOWEST_IPV6_PROTOCOL if family == 6 else 0}
    extremes = (lowest, {field: 2 ** width_of(field, family) - 1 for field in fields})
    return [forced(probe._replace(packet=probe.packet._replace(**values)), pattern) for values in extremes]


class Probes:
    """Probes for a plan. `typical` has one for each exact form of each admitted pair, at each home of its source.

    Each has a pattern around it that is wholly its pair's. A form that narrower matches cover has none.
    """

    def __init__(self, plan: Plan, settings: Settings | None = None) -> None:
        self._plan = plan
        self._settings = settings = settings or Settings()
        self.slot_bits_by_probe: dict[Probe, SlotBits] = {}
        self.claims: dict[tuple[str, int], list[tuple[Pattern, PairKey]]] = defaultdict(list)
        """By switch and port, each whole form with its pair. The first that a packet is in gets it."""
        self.pattern_by_probe: dict[Probe, Pattern] = {}
        self.typical: dict[PairKey, list[Probe]] = defaultdict(list)
        self.host_by_switch = {s: host for s in plan.network.switch_by_name if (host := gateway_host(plan.network, s))}
        pairs = {key: pair for key, pair in plan.pair_by_key.items() if pair.bandwidth_bps}
        precedence = precedence_by_pair(pairs)
        winners = _winners(pairs, precedence)
        for key, pair in pairs.items():
            for home, form in itertools.product(plan.homes_by_pair[key][0].by_switch.values(), pair.exact_forms):
                self._add(key, home, form, winners.get((key, form), []))
        self._claims_by_masks: dict[tuple[str, int], dict[_Masks, dict[tuple[int, ...], tuple[int, PairKey]]]] = {}
        for place, claims in self.claims.items():
            claims.sort(key=lambda claim: -precedence[claim[1]])
            by_masks = self._claims_by_masks[place] = defaultdict(dict)
            for rank, (pattern, key) in enumerate(claims):
                fields = sorted(pattern.keys() - {"port"})
                by_values = by_masks[tuple((field, pattern[field][1]) for field in fields)]
                by_values.setdefault(tuple(pattern[field][0] for field in fields), (rank, key))

    def _add(self, key: PairKey, home: Home, form: Form, winners: list[Box]) -> None:
        whole = pattern = pattern_of(home, *form)
        probe = forced(plain_probe(home, form[0]), whole)
        self.claims[probe.site, probe.port].append((whole, key))
        if rivals := winners + [box_of(each.version, Alternative(dst=each)) for each in _own_addresses(home)]:
            if not (free := free_box(box_of(*form), rivals)):
                return
            pattern = {**whole, **_part_of(free, probe.packet)}
            probe = forced(probe, pattern)
        self.pattern_by_probe[probe] = pattern
        self.typical[key].append(probe)
        if (
            self._settings.split == "ranges"
            and (found := slot_prefix(form[1]))
            and pattern[found[0]] == whole[found[0]]
        ):
            shift = found[1].max_prefixlen - found[1].prefixlen - SLOT_BITS
            self.slot_bits_by_probe[probe] = SlotBits(found[0], shift)

    def slot_bits(self, probe: Probe) -> SlotBits | None:
        """The slot bits of the narrowest alternative that the probe is in."""
        if probe in self.slot_bits_by_probe or not self.slot_bits_by_probe:
            return self.slot_bits_by_probe.get(probe)
        key = self.owner(probe)
        own = (each for each in (self.typical[key] if key else ()) if _is_in(probe.packet, self.pattern_by_probe[each]))
        return min(filter(None, map(self.slot_bits_by_probe.get, own)), key=lambda bits: bits.shift, default=None)

    def owner(self, probe: Probe) -> PairKey | None:
        packet = probe.packet
        if packet.labels or packet.is_neighbour_discovery:
            return None
        by_masks = self._claims_by_masks.get((probe.site, probe.port), {}).items()
        hits = (own.get(tuple([getattr(packet, field) & mask for field, mask in masks])) for masks, own in by_masks)
        return min(filter(None, hits), default=(0, None))[1]

    def concerns_host(self, probe: Probe) -> bool:
        """Whether a packet comes from the host of a switch's gateways, or is for it."""
        if not (host := self.host_by_switch.get(probe.site)):
            return False
        packet = probe.packet
        for gateway in host.gateways:
            if (probe.port, packet.vlan) == (gateway.home.port_number, gateway.home.vlan or 0) and not packet.labels:
                own = (pattern_of(gateway.home, p.version, Alternative(dst=p)) for p in _own_addresses(gateway.home))
                return packet.family == ARP or packet.is_neighbour_discovery or any(_is_in(packet, p) for p in own)
        return probe.port in (host.port, *(gateway.port for gateway in host.gateways))

    def edges(self) -> Iterator[Probe]:
        """The corners of every form, and the packets just beyond each end of a range of ports."""
        for (switch, port), claims in self.claims.items():
            homes = {
                h.vlan or 0: h for h in self._plan.network.homes_by_switch[switch].values() if h.port_number == port
            }
            for pattern, _ in claims:
                probe = forced(plain_probe(homes[pattern["vlan"][0]], pattern["family"][0]), pattern)
                yield from corners(probe, pattern)
                for field in ("sport", "dport") if probe.packet.proto in PROTOCOLS_WITH_PORTS else ():
                    value, mask = pattern.get(field, (0, 0))
                    beyond = (value - 1, (value | ~mask & 0xFFFF) + 1) if mask else ()
                    yield from (forced(probe, {field: (each, _ALL)}) for each in beyond if 0 <= each < 2**16)

    def at(self, key: PairKey, switch: str | None = None) -> list[Probe]:
        """A pair's typical probes at its home on a switch, or with None at its first home."""
        own = self.typical.get(key, [])
        return [probe for probe in own if probe.site == (switch or own[0].site)]

    def flows(self, key: PairKey, count: int, switch: str | None = None) -> list[Probe]:
        """Up to `count` different flows of a pair, at a home as for `at`: fewer if its match has too few open bits."""
        probes = self.at(key, switch)

        def varied(number: int) -> Probe:
            probe = probes[number % len(probes)]
            packet = probe.packet
            changed = packet._replace(src=packet.src ^ number % 65521, dst=packet.dst ^ number % 241)
            if packet.proto not in (ICMP, ICMP6):
                changed = changed._replace(sport=1024 + number % 60000, dport=5001 + number % 251)
            if bits := self.slot_bits_by_probe.get(probe):  # An odd step comes to every slot, and spreads any few.
                address = bits.put(getattr(changed, bits.field), number // len(probes) * 159 % SLOTS)
                changed = changed._replace(dst=address) if bits.field == "dst" else changed._replace(src=address)
            return forced(probe._replace(packet=changed), self.pattern_by_probe[probe])

        return list(dict.fromkeys(map(varied, range(count))))

    def strangers(self, label_by_site: Mapping[str, int]) -> Iterator[Probe]:
        """At every home, packets that must go to the operator's rules. The label is one that the switch knows."""
        by_home = defaultdict(list)
        for probe in self.pattern_by_probe:
            by_home[probe.site, probe.port, probe.packet.vlan].append(probe)
        for switch, homes in self._plan.network.homes_by_switch.items():
            for home in homes.values():
                v4, v6 = (plain_probe(home, family) for family in (4, 6))
                own = by_home[v4.site, v4.port, v4.packet.vlan]
                claimed, claimed_v6 = (own or [v4])[0].packet, [p.packet for p in own if p.packet.family == 6]
                packets = [
                    v4.packet,
                    v6.packet,
                    Packet(ARP, v4.packet.src, v4.packet.dst, vlan=v4.packet.vlan),
                    (claimed_v6 or [v6.packet])[0]._replace(
                        proto=ICMP6, sport=_NEIGHBOUR_SOLICITATION, dport=0, ttl=255
                    ),
                    claimed._replace(vlan=claimed.vlan % 4094 + 1),
                ]
                if switch in label_by_site and self._settings.encap == "vlan":
                    packets.append(claimed._replace(vlan=label_by_site[switch], pcp=RESERVED))
                elif switch in label_by_site:
                    # Untagged too, as on a link: nothing stops a host on a tagged port from sending that.
                    labels = (Label(label_by_site[switch], RESERVED, LABEL_TTL),)
                    packets += (claimed._replace(labels=labels, vlan=vlan) for vlan in sorted({claimed.vlan, 0}))
                probes = (v4._replace(packet=each) for each in packets)
                yield from (probe for probe in probes if not self.owner(probe) and not self.concerns_host(probe))


def _own_addresses(home: Home) -> list[Prefix]:
    """The addresses of a home's gateway, if it has one."""
    own = [ipaddress.ip_network(ipaddress.ip_interface(text).ip) for text in home.address]
    return [*own, _LINK_LOCAL] if own else []


def _winners(
    pairs: Mapping[PairKey, PlannedPair], precedence: Mapping[PairKey, int]
) -> dict[tuple[PairKey, Form], list[Box]]:
    """For each form of a pair that has any, the forms of other pairs that take some of its packets."""
    found = defaultdict(list)
    for keys in (each for each in by_source(pairs).values() if any(map(precedence.get, each))):
        claims = [((key, form), form[1].of_family(form[0])) for key in keys for form in pairs[key].exact_forms]
        for ours, theirs in overlapping_groups(claims, [claim for claim in claims if precedence[claim[0][0]]]):
            for ((key, form), _), ((other, winner), _) in itertools.product(ours, theirs):
                if precedence[other] > precedence[key]:
                    found[key, form].append(box_of(*winner))
    return found


def _is_in(packet: Packet, pattern: Pattern) -> bool:
    return all(field == "port" or getattr(packet, field) & mask == value for field, (value, mask) in pattern.items())


def plain_probe(home: Home, family: int) -> Probe:
    # The low byte of the source port doubles as the type of an ICMP probe.
    packet = Packet(family, _SOURCE[family], _DESTINATION[family], UDP, 0xC000 | _ECHO_REQUEST, 0x2000, dscp=10)
    if home.gateway_mac:
        packet = packet._replace(eth_dst=mac_number(home.gateway_mac))
    return Probe(home.switch, home.port_number, packet._replace(vlan=home.vlan or 0))
