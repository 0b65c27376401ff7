"""Test packets, as fields and as Ethernet frames."""

import ipaddress
import struct
from typing import NamedTuple

from wanloom.model.match import ICMP, ICMP6, NEIGHBOUR_DISCOVERY_TYPES, SCTP, TCP, UDP
from wanloom.p4src.wire import (
    ETHERTYPE_ARP,
    ETHERTYPE_BY_FAMILY,
    ETHERTYPE_CONTROL,
    ETHERTYPE_MPLS,
    ETHERTYPE_VLAN,
    LABEL_TTL,
    RESERVED,
    VNI_RESERVED,
    VXLAN_PORT,
)

ARP = 0
"""The `family` of a packet that isn't IP."""
CONTROL = 1
"""The `family` of a broker's frame."""
PROBE_BITS = 8 * 120
"""The size of the largest probe frame, without padding."""
_MARK = b"wanloom-probe:"
_SERIAL = struct.Struct("!I")


class Label(NamedTuple):
    """An MPLS label stack entry. `queue` is its class bits."""

    value: int
    queue: int
    ttl: int


class Packet(NamedTuple):
    """The header fields of a test packet.

    For ICMP, `sport` is the type and `dport` the code. A `vlan` of 0 is no tag.

    A `vni` is only ever seen on a link of the model, and is not encoded. Nor is `size`, the bytes of the IP packet
    where they matter.
    """

    family: int
    src: int = 0
    dst: int = 0
    proto: int = 0
    sport: int = 0
    dport: int = 0
    dscp: int = 0
    ttl: int = 64
    vlan: int = 0
    eth_src: int = 0x02_00_00_00_00_0A
    eth_dst: int = 0x02_00_00_00_00_0B
    labels: tuple[Label, ...] = ()
    pcp: int = 0
    vni: int | None = None
    size: int = 0

    @property
    def ethertype(self) -> int:
        if self.family == CONTROL:
            return ETHERTYPE_CONTROL
        return ETHERTYPE_MPLS if self.labels else ETHERTYPE_BY_FAMILY.get(self.family, ETHERTYPE_ARP)

    @property
    def is_neighbour_discovery(self) -> bool:
        return self.family == 6 and self.proto == ICMP6 and self.sport in NEIGHBOUR_DISCOVERY_TYPES

    def queue(self, encap: str) -> int | None:
        """The class bits of a packet on a link, or None if it has no label."""
        if encap == "vlan":
            return self.pcp if self.vlan else None
        if encap == "vxlan":
            return None if self.vni is None else RESERVED * bool(self.vni & VNI_RESERVED)
        return self.labels[0].queue if self.labels else None

    def __str__(self) -> str:
        kind = ipaddress.IPv6Address if self.family == 6 else ipaddress.IPv4Address
        fields = f"src={kind(self.src)} dst={kind(self.dst)} proto={self.proto} sport={self.sport} dport={self.dport}"
        tag = f" vlan={self.vlan}" if self.vlan else ""
        return (
            ("ARP" if self.family == ARP else f"{fields} dscp={self.dscp}") + tag + " with a label" * bool(self.labels)
        )


def as_sent_on(
    packet: Packet, ttl: int, vlan: int, macs: tuple[int, int], labels: tuple[Label, ...], pcp: int, vni: int | None
) -> Packet:
    """A packet with new values for all that a switch may change. This is several times as fast as `_replace`."""
    return tuple.__new__(Packet, (*packet[:7], ttl, vlan, *macs, labels, pcp, vni, packet.size))


def labelled(packet: Packet, label: int, queue: int, encap: str) -> Packet:
    """A packet as it comes over a link of the model."""
    if encap == "mpls":
        return packet._replace(labels=(Label(label, queue, LABEL_TTL),))
    if encap == "vlan":
        return packet._replace(vlan=label, pcp=queue)
    return packet._replace(vni=label | VNI_RESERVED * bool(queue))


def encode(packet: Packet, serial: int, size: int = 0) -> bytes:
    """A frame with valid checksums. It ends with `serial`, and is padded to `size` bytes."""
    head = packet.eth_dst.to_bytes(6) + packet.eth_src.to_bytes(6)
    head += struct.pack("!HH", ETHERTYPE_VLAN, packet.pcp << 13 | packet.vlan) if packet.vlan else b""
    head += packet.ethertype.to_bytes(2)
    for index, label in enumerate(packet.labels, 1):
        head += (label.value << 12 | label.queue << 9 | (index == len(packet.labels)) << 8 | label.ttl).to_bytes(4)
    frame = head + _network_layer(packet, _MARK + _SERIAL.pack(serial))
    if len(frame) >= size:
        return frame
    return head + _network_layer(packet, bytes(size - len(frame)) + _MARK + _SERIAL.pack(serial))


def serial_of(frame: bytes) -> int | None:
    """The serial number in a frame, or None if `encode` didn't make it."""
    start = frame.rfind(_MARK)
    end = start + len(_MARK) + _SERIAL.size
    return int.from_bytes(frame[end - _SERIAL.size : end]) if start >= 0 and end <= len(frame) else None


def queue_of(frame: bytes, encap: str = "mpls") -> int | None:
    """The class bits of a frame on a link, or None if it has no label."""
    if encap == "vxlan":
        return None if (vni := vni_of(frame)) is None else RESERVED * bool(vni & VNI_RESERVED)
    ethertype = int.from_bytes(frame[12:14])
    if encap == "vlan":
        return frame[14] >> 5 if ethertype == ETHERTYPE_VLAN else None
    return frame[16] >> 1 & 7 if ethertype == ETHERTYPE_MPLS else None


def is_of_broker(frame: bytes) -> bool:
    inner = frame if vni_of(frame) is None else frame[50:]
    return int.from_bytes(inner[12:14]) == ETHERTYPE_CONTROL


def vni_of(frame: bytes) -> int | None:
    """The VNI of a VXLAN frame over untagged IPv4 with no options, or None for any other frame."""
    is_vxlan = frame[12:15] == b"\x08\x00\x45" and frame[23] == UDP and int.from_bytes(frame[36:38]) == VXLAN_PORT
    return int.from_bytes(frame[46:49]) if is_vxlan else None


def _network_layer(packet: Packet, payload: bytes) -> bytes:
    if packet.family == ARP:
        sender = packet.eth_src.to_bytes(6) + packet.src.to_bytes(4)
        return struct.pack("!HHBBH", 1, 0x0800, 6, 4, 1) + sender + bytes(6) + packet.dst.to_bytes(4) + payload
    width = 4 if packet.family == 4 else 16
    addresses = packet.src.to_bytes(width) + packet.dst.to_bytes(width)
    body = _transport_layer(packet, addresses, payload)
    if packet.family == 6:
        return struct.pack("!IHBB", 6 << 28 | packet.dscp << 22, len(body), packet.proto, packet.ttl) + addresses + body
    start = struct.pack("!BBHIBB", 0x45, packet.dscp << 2, 20 + len(body), 0x4000, packet.ttl, packet.proto)
    return start + _checksum(start + addresses) + addresses + body


def _transport_layer(packet: Packet, addresses: bytes, payload: bytes) -> bytes:
    ports = struct.pack("!HH", packet.sport, packet.dport)
    if packet.proto == UDP:
        before, after = ports + (8 + len(payload)).to_bytes(2), payload
    elif packet.proto == TCP:
        before, after = ports + struct.pack("!IIBBH", 1, 1, 0x50, 0x10, 0xFFFF), bytes(2) + payload
    elif packet.proto in (ICMP, ICMP6):
        before, after = bytes([packet.sport & 0xFF, packet.dport & 0xFF]), bytes(20) + payload
    else:
        return (ports + bytes(8) if packet.proto == SCTP else b"") + payload
    pseudo_header = addresses + struct.pack("!HH", packet.proto, len(before) + 2 + len(after))
    return before + _checksum((b"" if packet.proto == ICMP else pseudo_header) + before + after) + after


def _checksum(data: bytes) -> bytes:
    # The ones' complement sum of 16-bit words is the whole number modulo 2**16 - 1.
    return (0xFFFF - (int.from_bytes(data + bytes(len(data) % 2)) % 0xFFFF or 0xFFFF)).to_bytes(2)
