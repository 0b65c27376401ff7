"""A switch program as OpenFlow rules. There is one function for each table, in the order that a packet meets them."""

import math
from collections.abc import Iterator, Sequence

from wanloom.compiler.ovs.openflow import (
    HELD,
    PAIR,
    QUEUE,
    REWRITTEN,
    START,
    TABLE_MASK,
    UNCLAIMED,
    Bucket,
    Flow,
    Group,
    Meter,
    Stage,
)
from wanloom.compiler.program import Delivery, Exit, Share, Split, Swap, SwitchProgram, SwitchState, burst_bits
from wanloom.compiler.settings import Settings
from wanloom.errors import CheckError, quote
from wanloom.model.match import ICMP6, NEIGHBOUR_DISCOVERY_TYPES, Alternative
from wanloom.model.network import Attachment
from wanloom.model.plan import NORMAL
from wanloom.p4src.wire import ETHERTYPE_BY_FAMILY, ETHERTYPE_MPLS, ETHERTYPE_VLAN, LABEL_TTL, RESERVED, UNRESERVED

_MAX_RATE_KBPS = 2**32 - 1
_VLAN_PRESENT = 0x1000
_FAMILY = {4: "ip", 6: "ipv6"}
_ADDRESS = {4: "nw", 6: "ipv6"}

# Ids of different kinds alternate in their range, so that more of one kind never renumbers another.
_REPAIR_GROUP, _SPLIT_GROUP, _REWRITE_GROUP = _GROUP_KINDS = range(3)
_PAIR_METER, _LIMIT_METER = _METER_KINDS = range(2)


class Pipeline:
    """Builds the rules of one site."""

    def __init__(self, site: str, settings: Settings) -> None:
        self._site = site
        self._settings = settings

    def meters(self, program: SwitchProgram) -> list[Meter]:
        """A pair's meter is rounded up to keep its promise, and a second meter down to stay in its reservation."""
        rates = [(_PAIR_METER, each.id, math.ceil(each.bandwidth_bps / 1000)) for each in program.ingresses]
        rates += [(_LIMIT_METER, each.id, max(1, int(each.rate_bps // 1000))) for each in program.limits]
        if any(kbps > _MAX_RATE_KBPS for *_, kbps in rates):
            raise CheckError(
                f"site {quote(self._site)} has a pair above 4.29 Tbps, the most that an OpenFlow meter holds"
            )
        return [
            Meter(self._meter_id(kind, number), kbps, math.ceil(burst_bits(kbps * 1000) / 1000))
            for kind, number, kbps in rates
        ]

    def groups(self, program: SwitchProgram) -> list[Group]:
        self._group_id(_REWRITE_GROUP, len(program.ingresses))  # Raises now, not during a failure, if these don't fit.
        splits = ((self._group_id(_SPLIT_GROUP, number), split) for split, number in program.id_by_split.items())
        return [
            *(self._select_group(group_id, split) for group_id, split in splits if len(split) > 1),
            *(self._repair_group(swap, swap.backup) for swap in program.swaps if swap.backup),
        ]

    def flows(self, program: SwitchProgram) -> list[Flow]:
        entering = [self.pointer(SwitchState()), *self._split(program), *self._limit(program), *self._push(program)]
        return [
            self._entry(),
            *self._classify(program),
            *(entering if program.ingresses else ()),
            *self._queue(program),
            *self._forward(program),
        ]

    def pointer(self, state: SwitchState) -> Flow:
        value = state.table | REWRITTEN * bool(state.rewrites) | HELD * bool(state.holds)
        return self._flow(Stage.POINTER, 1, [], [f"write_metadata:{value:#x}", self._goto(Stage.SPLIT)])

    def extra_writes(self, state: SwitchState) -> list[str]:
        """What a state needs besides its pointer, as lines for `ovs-ofctl bundle`."""
        cookie = self._settings.cookie + 1
        writes = [f"flow delete cookie={cookie:#x}/-1"]
        for ingress, split in state.rewrites:
            group_id = self._group_id(_REWRITE_GROUP, ingress)
            if len(split) > 1:
                writes.append(f"group add_or_mod {self._select_group(group_id, split)}")
            match = [f"metadata={REWRITTEN:#x}/{REWRITTEN:#x}", f"{PAIR}={ingress}"]
            writes.append(f"flow add {self._flow(Stage.SPLIT, 3, match, self._divide(split, group_id), cookie)}")
        for ingress, start in state.holds:
            match = [f"metadata={HELD:#x}/{HELD:#x}", f"{PAIR}={ingress}", f"{START}={start}"]
            actions = [f"set_field:{UNRESERVED}->{QUEUE}", self._goto(Stage.PUSH)]
            writes.append(f"flow add {self._flow(Stage.LIMIT, 3, match, actions, cookie)}")
        return writes

    def _entry(self) -> Flow:
        """The only flow outside wanloom's tables. A packet that comes back unclaimed passes it by."""
        settings = self._settings
        match, actions = (f"{UNCLAIMED}=0/0x1",), (self._goto(Stage.CLASSIFY),)
        return Flow(settings.cookie, settings.entry_table, settings.entry_priority, match, actions)

    def _fall_through(self) -> list[str]:
        settings = self._settings
        table = settings.entry_table if settings.fall_through is None else settings.fall_through
        return [f"set_field:0x1/0x1->{UNCLAIMED}", f"resubmit(,{table})"]

    def _classify(self, program: SwitchProgram) -> Iterator[Flow]:
        forms = [(each, *form) for each in program.ingresses for form in each.forms]
        if any(family == 6 and form.proto in (None, ICMP6) for _, family, form in forms):
            for kind in NEIGHBOUR_DISCOVERY_TYPES:
                yield self._flow(Stage.CLASSIFY, 2, ["icmp6", f"icmp_type={kind}"], self._fall_through())
        for ingress, family, form in forms:
            actions = [
                f"meter:{self._meter_id(_PAIR_METER, ingress.id)}",
                *(["pop_vlan"] if ingress.attachment.vlan else []),
                "dec_ttl",
                f"set_field:{ingress.id}->{PAIR}",
                self._goto(Stage.POINTER),
            ]
            yield self._flow(Stage.CLASSIFY, 1, [*_arriving_at(ingress.attachment), *_headers(family, form)], actions)
        for port in program.arrival_ports:
            match = [f"in_port={port}", "vlan_tci=0/0x1fff", "mpls"]
            yield self._flow(Stage.CLASSIFY, 1, match, [f"set_field:0->{QUEUE}", self._goto(Stage.QUEUE)])
        yield self._flow(Stage.CLASSIFY, 0, [], self._fall_through())

    def _split(self, program: SwitchProgram) -> Iterator[Flow]:
        id_by_split = program.id_by_split
        for number, table in program.table_by_number.items():
            for ingress, split in table.split_by_ingress.items():
                actions = self._divide(split, self._group_id(_SPLIT_GROUP, id_by_split[split]))
                yield self._in_table(Stage.SPLIT, number, [f"{PAIR}={ingress}"], actions)

    def _divide(self, split: Split, group_id: int) -> list[str]:
        if len(split) > 1:
            return [f"group:{group_id}"]
        return [] if split[0].start is None else [*_choose(split[0]), self._goto(Stage.LIMIT)]

    def _select_group(self, group_id: int, split: Split) -> Group:
        """Open vSwitch uses as few slots as fit the smallest weight. A bucket of weight 1 makes it use all 256."""
        shares = list(split)
        if all(share.slots > 1 for share in shares):
            shares[0:1] = [shares[0]._replace(slots=shares[0].slots - 1), shares[0]._replace(slots=1)]
        # A meter in a bucket is ignored, so the second meter is in a flow that the bucket goes on to.
        onward = f"resubmit(,{self._settings.first_table + Stage.LIMIT})"
        buckets = (Bucket(f"weight:{s.slots}", () if s.start is None else (*_choose(s), onward)) for s in shares)
        return Group(group_id, "select", tuple(buckets))

    def _limit(self, program: SwitchProgram) -> Iterator[Flow]:
        for number, table in program.table_by_number.items():
            for (ingress, start), limit in table.limit_by_use.items():
                match = [f"{PAIR}={ingress}", f"{START}={start}", f"{QUEUE}={RESERVED}"]
                meter = [f"meter:{self._meter_id(_LIMIT_METER, limit.id)}"] if limit else []
                yield self._in_table(Stage.LIMIT, number, match, [*meter, self._goto(Stage.PUSH)])
        yield self._flow(Stage.LIMIT, 0, [], [self._goto(Stage.PUSH)])

    def _push(self, program: SwitchProgram) -> Iterator[Flow]:
        """Class bits are always set, since a new label inherits them from the packet's DSCP."""
        for start in program.starts:
            for family, label in start.label_by_family.items():
                actions = [
                    f"push_mpls:{ETHERTYPE_MPLS:#x}",
                    f"set_field:{label}->mpls_label",
                    f"set_field:{UNRESERVED}->mpls_tc",
                    f"set_mpls_ttl:{LABEL_TTL}",
                    self._goto(Stage.QUEUE),
                ]
                yield self._flow(Stage.PUSH, 1, [f"{START}={start.id}", _FAMILY[family]], actions)

    def _queue(self, program: SwitchProgram) -> Iterator[Flow]:
        reserved = [f"set_queue:{RESERVED}", self._goto(Stage.FORWARD)]
        if program.ingresses:
            yield self._flow(
                Stage.QUEUE, 2, [f"{QUEUE}={RESERVED}", "mpls"], [f"set_field:{RESERVED}->mpls_tc", *reserved]
            )
        if program.arrival_ports:
            yield self._flow(Stage.QUEUE, 1, ["mpls", f"mpls_tc={RESERVED}"], reserved)
        yield self._flow(Stage.QUEUE, 0, [], [f"set_queue:{UNRESERVED}", self._goto(Stage.FORWARD)])

    def _forward(self, program: SwitchProgram) -> Iterator[Flow]:
        for swap in program.swaps:
            # OpenFlow won't send a packet out of the port that it came in by, which a backup often must.
            onward = [f"group:{self._repair_group_id(swap)}"] if swap.backup else _leave_by(swap.exit)
            yield self._flow(Stage.FORWARD, 1, _labelled(swap.label), ["dec_mpls_ttl", "load:0->in_port", *onward])
        for delivery in program.deliveries:
            yield self._flow(Stage.FORWARD, 1, _labelled(delivery.label), _deliver(delivery))
        yield self._flow(Stage.FORWARD, 0, [], ["pop_queue", *self._fall_through()])

    def _repair_group(self, swap: Swap, backup: Exit) -> Group:
        demote = (f"set_field:{UNRESERVED}->mpls_tc", f"set_queue:{UNRESERVED}")
        buckets = (
            Bucket(f"watch_port:{swap.exit.port}", _leave_by(swap.exit)),
            Bucket(f"watch_port:{backup.port}", (*demote, *_leave_by(backup))),
        )
        return Group(self._repair_group_id(swap), "ff", buckets)

    def _repair_group_id(self, swap: Swap) -> int:
        return self._group_id(_REPAIR_GROUP, swap.label - self._settings.labels[0] + 1)

    def _group_id(self, kind: int, number: int) -> int:
        return self._from_range("group", self._settings.group_ids, len(_GROUP_KINDS) * (number - 1) + kind)

    def _meter_id(self, kind: int, number: int) -> int:
        return self._from_range("meter", self._settings.meter_ids, len(_METER_KINDS) * (number - 1) + kind)

    def _from_range(self, name: str, id_range: tuple[int, int], offset: int) -> int:
        first, last = id_range
        if first + offset > last:
            raise CheckError(
                f"site {quote(self._site)} needs more {name} ids than {first}-{last} holds; widen --{name}-ids"
            )
        return first + offset

    def _in_table(self, stage: Stage, number: int, match: list[str], actions: list[str]) -> Flow:
        if number == NORMAL:
            return self._flow(stage, 1, match, actions)
        return self._flow(stage, 2, [f"metadata={number:#x}/{TABLE_MASK:#x}", *match], actions)

    def _flow(self, stage: Stage, priority: int, match: Sequence[str], actions: Sequence[str], cookie: int = 0) -> Flow:
        table = self._settings.first_table + stage
        return Flow(cookie or self._settings.cookie, table, priority, tuple(match), tuple(actions))

    def _goto(self, stage: Stage) -> str:
        return f"goto_table:{self._settings.first_table + stage}"


def _arriving_at(attachment: Attachment) -> list[str]:
    tag = _VLAN_PRESENT | attachment.vlan if attachment.vlan else 0
    return [f"in_port={attachment.port_number}", f"vlan_tci={tag:#x}/0x1fff"]


def _headers(family: int, form: Alternative) -> list[str]:
    value_by_field = {
        f"{_ADDRESS[family]}_src": form.src,
        f"{_ADDRESS[family]}_dst": form.dst,
        "nw_proto": form.proto,
        "tp_src": form.sport,
        "tp_dst": form.dport,
        "ip_dscp": form.dscp,
    }
    return [_FAMILY[family], *(f"{field}={value}" for field, value in value_by_field.items() if value is not None)]


def _choose(share: Share) -> tuple[str, str]:
    return f"set_field:{share.start}->{START}", f"set_field:{share.queue}->{QUEUE}"


def _labelled(label: int) -> list[str]:
    return ["mpls", f"mpls_label={label}", "mpls_bos=1"]


def _leave_by(way_out: Exit) -> tuple[str, str]:
    return f"set_field:{way_out.label}->mpls_label", f"output:{way_out.port}"


def _deliver(delivery: Delivery) -> list[str]:
    attachment = delivery.attachment
    macs = (("eth_src", attachment.gateway_mac), ("eth_dst", attachment.next_hop_mac))
    actions = ["pop_queue", *(f"set_field:{mac}->{field}" for field, mac in macs if mac)]
    actions.append(f"pop_mpls:{ETHERTYPE_BY_FAMILY[delivery.family]:#06x}")
    if attachment.vlan:
        actions += [f"push_vlan:{ETHERTYPE_VLAN:#x}", f"set_field:{_VLAN_PRESENT | attachment.vlan}->vlan_vid"]
    return [*actions, f"output:{attachment.port_number}"]
