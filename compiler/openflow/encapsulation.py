"""How a label and its class bits travel over a link: in an MPLS header, a VLAN tag or a VXLAN header."""

from typing import Protocol

from wanloom.compiler.openflow.rules import VLAN_PRESENT, Action, Actions, Match, SetField, equals, set_field
from wanloom.compiler.program import Delivery, Ingress
from wanloom.errors import CheckError, quote
from wanloom.p4src import wire

_IS_MPLS = equals("eth_type", wire.ETHERTYPE_MPLS)


class Encapsulation(Protocol):
    """A way to carry a label over a link, as OpenFlow's conditions and actions."""

    arriving: Match
    """Matches a packet on a link's port that may have one of wanloom's labels."""
    labelled: Match
    """What a flow must match before it may change a label."""
    at_each_hop: Actions

    def __hash__(self) -> int: ...

    def has_class(self, queue: int) -> Match: ...

    def claim(self, ingress: Ingress) -> Actions: ...

    def push(self, label: int) -> Actions:
        """The actions that give a packet its first label. The class bits are then those of unreserved traffic."""

    def has_label(self, label: int) -> Match: ...

    def set_label(self, label: int) -> SetField: ...

    def set_class(self, queue: int) -> SetField: ...

    def pop(self, delivery: Delivery) -> Actions: ...


class Mpls:
    """MPLS encapsulation: the label is an MPLS label, and the class bits are its traffic class."""

    arriving: Match = (_IS_MPLS, equals("vlan_tci", 0, 0x1FFF))
    labelled: Match = (_IS_MPLS,)
    at_each_hop: Actions = (Action("dec_mpls_ttl"),)

    def has_class(self, queue: int) -> Match:
        return _IS_MPLS, equals("mpls_tc", queue)

    def claim(self, ingress: Ingress) -> Actions:
        return ()

    def push(self, label: int) -> Actions:
        """The actions that push a label.

        Class bits are always set, since a new label inherits them from the packet's DSCP.
        """
        push, ttl = Action("push_mpls", wire.ETHERTYPE_MPLS), Action("set_mpls_ttl", wire.LABEL_TTL)
        return push, self.set_label(label), self.set_class(wire.UNRESERVED), ttl

    def has_label(self, label: int) -> Match:
        return _IS_MPLS, equals("mpls_bos", 1), equals("mpls_label", label)

    def set_label(self, label: int) -> SetField:
        return set_field("mpls_label", label)

    def set_class(self, queue: int) -> SetField:
        return set_field("mpls_tc", queue)

    def pop(self, delivery: Delivery) -> Actions:
        return (Action("pop_mpls", wire.ETHERTYPE_BY_FAMILY[delivery.family]),)


class Vlan:
    """VLAN encapsulation: the label is the VLAN id, and the class bits are the tag's priority."""

    arriving: Match = (equals("vlan_tci", VLAN_PRESENT, VLAN_PRESENT),)
    labelled = arriving
    at_each_hop: Actions = ()

    def has_class(self, queue: int) -> Match:
        return (equals("vlan_tci", queue << 13 | VLAN_PRESENT, 0xF000),)

    def claim(self, ingress: Ingress) -> Actions:
        return ()

    def push(self, label: int) -> Actions:
        return Action("push_vlan", wire.ETHERTYPE_VLAN), self.set_label(label), self.set_class(wire.UNRESERVED)

    def has_label(self, label: int) -> Match:
        return (equals("vlan_tci", VLAN_PRESENT | label, 0x1FFF),)

    def set_label(self, label: int) -> SetField:
        return set_field("vlan_vid", VLAN_PRESENT | label)

    def set_class(self, queue: int) -> SetField:
        return set_field("vlan_pcp", queue)

    def pop(self, delivery: Delivery) -> Actions:
        return (Action("pop_vlan"),)


class Vxlan:
    """VXLAN encapsulation: each link's port is a VXLAN port. `wire` says what the bits of the VNI mean."""

    arriving: Match = ()
    labelled: Match = ()
    at_each_hop: Actions = ()

    def has_class(self, queue: int) -> Match:
        return (equals("tun_id", wire.VNI_RESERVED * (queue != wire.UNRESERVED), wire.VNI_RESERVED),)

    def claim(self, ingress: Ingress) -> Actions:
        if ingress.is_low_latency:
            cause = "is low-latency, but a VNI has room for only two queues; use --encap mpls or vlan"
            raise CheckError(f"demand {quote(ingress.key.demand)} {cause}")
        if ingress.demand_number > wire.VNI_LAST_DEMAND:
            raise CheckError(
                f"demand {quote(ingress.key.demand)} needs the number {ingress.demand_number:,}, but a VNI holds "
                f"only {wire.VNI_LAST_DEMAND:,}; use --encap mpls"
            )
        return (set_field("tun_id", ingress.demand_number << wire.VNI_DEMAND_SHIFT),)

    def push(self, label: int) -> Actions:
        return (self.set_label(label),)

    def has_label(self, label: int) -> Match:
        return (equals("tun_id", label, wire.VNI_LAST_LABEL),)

    def set_label(self, label: int) -> SetField:
        return SetField("tun_id", label, wire.VNI_LAST_LABEL)

    def set_class(self, queue: int) -> SetField:
        return SetField("tun_id", wire.VNI_RESERVED * (queue == wire.RESERVED), wire.VNI_RESERVED)

    def pop(self, delivery: Delivery) -> Actions:
        return ()


ENCAPSULATIONS: dict[str, Encapsulation] = {"mpls": Mpls(), "vlan": Vlan(), "vxlan": Vxlan()}
