"""A packet on its way through OpenFlow tables, and the actions that change it."""

from typing import Final

from wanloom.bmv2_testbed.model.switch import EVERY_SLOT, Output
from wanloom.bmv2_testbed.oracle import MeterUse
from wanloom.bmv2_testbed.packets import Label, Packet, as_sent_on
from wanloom.bmv2_testbed.probes import SlotBits
from wanloom.compiler.openflow.rules import TOO_LARGE, VLAN_PRESENT
from wanloom.p4src.wire import ETHERTYPE_BY_FAMILY, ETHERTYPE_MPLS, ETHERTYPE_VLAN

PACKET_FIELD: Final = {
    **dict.fromkeys(("nw_src", "ipv6_src"), "src"),
    **dict.fromkeys(("nw_dst", "ipv6_dst"), "dst"),
    **dict.fromkeys(("tp_src", "icmp_type"), "sport"),
    "tp_dst": "dport",
    "nw_proto": "proto",
    "ip_dscp": "dscp",
}
"""The name in a `Packet` of each field that no action changes."""
_PCP_SHIFT: Final = 13
_ETHERNET_BYTES: Final = 14


class UndefinedError(Exception):
    """What happens to the packet is not something that a plan could ask for."""


class Context:
    """A packet with its metadata. `fields` are by their OpenFlow names, and 0 where left out.

    While it `has_pointer`, its field metadata is just what the switch's pointer wrote.
    """

    def __init__(self, arrived: Packet, fields: dict[str, int], slot_bits: SlotBits | None) -> None:
        self.arrived = arrived
        self.fields = fields
        self.slot_bits = slot_bits
        self.slots = EVERY_SLOT
        self.meters: tuple[MeterUse, ...] = ()
        self.queue = 0
        self.has_pointer = False

    def only(self, slots: int) -> "Context":
        copy = Context(self.arrived, self.fields.copy(), self.slot_bits)
        copy.slots, copy.meters, copy.queue, copy.has_pointer = slots, self.meters, self.queue, self.has_pointer
        return copy

    @property
    def is_labelled(self) -> bool:
        return self.fields["eth_type"] == ETHERTYPE_MPLS

    def write(self, name: str, value: int, mask: int) -> None:
        fields = self.fields
        if name == "vlan_vid":
            if not fields["vlan_tci"] or not value & VLAN_PRESENT:
                raise UndefinedError("its VLAN is set without a tag")
            name = "vlan_tci"
        elif name == "vlan_pcp":
            if not fields["vlan_tci"]:
                raise UndefinedError("its priority is set without a tag")
            name, value, mask = "vlan_tci", value << _PCP_SHIFT, mask << _PCP_SHIFT
        elif name.startswith("mpls") and not self.is_labelled:
            raise UndefinedError("it has no label to change")
        fields[name] = fields.get(name, 0) & ~mask | value

    def rewrite(self, name: str, argument: int) -> None:
        """Carry out an action on the packet's headers."""
        fields, is_labelled = self.fields, self.is_labelled
        if name == "dec_mpls_ttl" and is_labelled and fields["mpls_ttl"] > 1:
            fields["mpls_ttl"] -= 1
        elif name == "dec_ttl" and not is_labelled and fields["nw_ttl"] > 1:
            fields["nw_ttl"] -= 1
        elif name == "push_mpls" and argument == ETHERTYPE_MPLS and not is_labelled:
            fields.update(
                eth_type=argument, mpls_label=0, mpls_tc=fields["ip_dscp"] & 7, mpls_ttl=fields["nw_ttl"], mpls_bos=1
            )
        elif name == "set_mpls_ttl" and is_labelled:
            fields["mpls_ttl"] = argument
        elif name == "pop_mpls" and is_labelled and argument == ETHERTYPE_BY_FAMILY.get(self.arrived.family):
            fields["eth_type"] = argument
        elif name == "check_pkt_larger":
            register, bit, mask = TOO_LARGE
            length = self.arrived.size + _ETHERNET_BYTES + 4 * (bool(fields["vlan_tci"]) + is_labelled)
            self.write(register, bit * (length > argument), mask)
        elif name == "pop_vlan" and fields["vlan_tci"]:
            fields["vlan_tci"] = 0
        elif name == "push_vlan" and argument == ETHERTYPE_VLAN and not fields["vlan_tci"]:
            fields["vlan_tci"] = VLAN_PRESENT | 0xFFF  # No attachment has this VLAN, so it must be set next.
        else:
            raise UndefinedError("its TTL runs out" if name.startswith("dec") else f"{name} doesn't suit it")

    def output(self, port: int, *, tunnelled: bool = False) -> Output:
        fields, tag = self.fields, self.fields["vlan_tci"]
        labels = (Label(fields["mpls_label"], fields["mpls_tc"], fields["mpls_ttl"]),) if self.is_labelled else ()
        macs, vni = (fields["eth_src"], fields["eth_dst"]), fields["tun_id"] if tunnelled else None
        packet = as_sent_on(
            self.arrived, fields["nw_ttl"], tag & VLAN_PRESENT - 1, macs, labels, tag >> _PCP_SHIFT, vni
        )
        return Output(self.slots, port, packet, self.meters, self.queue)


def arriving(packet: Packet, port: int, slot_bits: SlotBits | None) -> Context:
    fields = {
        "nw_src": packet.src,
        "ipv6_src": packet.src,
        "nw_dst": packet.dst,
        "ipv6_dst": packet.dst,
        "tp_src": packet.sport,
        "icmp_type": packet.sport,
        "tp_dst": packet.dport,
        "nw_proto": packet.proto,
        "ip_dscp": packet.dscp,
        "in_port": port,
        "eth_type": packet.ethertype,
        "eth_src": packet.eth_src,
        "eth_dst": packet.eth_dst,
        "nw_ttl": packet.ttl,
        "tun_id": packet.vni or 0,
        "vlan_tci": packet.vlan and packet.vlan | VLAN_PRESENT | packet.pcp << _PCP_SHIFT,
    }
    if packet.labels:
        fields["mpls_label"], fields["mpls_tc"], fields["mpls_ttl"] = packet.labels[0]
        fields["mpls_bos"] = 1
    return Context(packet, fields, slot_bits)
