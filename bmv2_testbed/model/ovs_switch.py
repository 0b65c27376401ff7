"""An interpreter of one site's OpenFlow files."""

import operator
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from wanloom.bmv2_testbed.judge import MeterUse
from wanloom.bmv2_testbed.model.ovs_syntax import IPV4, IPV6, Action, Flow, Group, parse_flow, parse_group, parse_meter
from wanloom.bmv2_testbed.model.switch import DROPPED, EVERY_SLOT, TO_OPERATOR, Output
from wanloom.bmv2_testbed.packets import Label, Packet
from wanloom.bmv2_testbed.probes import Pattern, width_of
from wanloom.compiler.ports import PortUse
from wanloom.compiler.settings import Settings
from wanloom.errors import InputError
from wanloom.p4src.wire import ETHERTYPE_BY_FAMILY, ETHERTYPE_MPLS, ETHERTYPE_VLAN
from wanloom.runtime.ovs import rule_lines

_MAX_DEPTH = 64  # As in Open vSwitch.
_VLAN_PRESENT = 0x1000
_PACKET_FIELD = {
    **dict.fromkeys(("nw_src", "ipv6_src"), "src"),
    **dict.fromkeys(("nw_dst", "ipv6_dst"), "dst"),
    **dict.fromkeys(("tp_src", "icmp_type"), "sport"),
    "tp_dst": "dport",
    "nw_proto": "proto",
    "ip_dscp": "dscp",
}
_PRIORITY = operator.attrgetter("priority")
_Masks = tuple[tuple[str, int], ...]


class _UndefinedError(Exception):
    """What happens to the packet is not something that a plan could ask for."""


@dataclass(slots=True)
class _Context:
    """A packet on its way through the tables. `fields` are by their OpenFlow names, and 0 where left out."""

    arrived: Packet
    fields: dict[str, int]
    slots: int = EVERY_SLOT
    meters: tuple[MeterUse, ...] = ()
    queue: int = 0

    @classmethod
    def of(cls, packet: Packet, port: int) -> "_Context":
        fields = {name: getattr(packet, own) for name, own in _PACKET_FIELD.items()}
        fields.update(in_port=port, eth_type=packet.ethertype, eth_src=packet.eth_src, eth_dst=packet.eth_dst)
        fields.update(nw_ttl=packet.ttl, vlan_tci=packet.vlan and packet.vlan | _VLAN_PRESENT)
        for label in packet.labels[:1]:
            fields.update(mpls_label=label.value, mpls_tc=label.queue, mpls_ttl=label.ttl, mpls_bos=1)
        return cls(packet, fields)

    @property
    def is_labelled(self) -> bool:
        return self.fields["eth_type"] == ETHERTYPE_MPLS

    def write(self, name: str, value: int, mask: int) -> None:
        fields = self.fields
        if name == "vlan_vid":
            if not fields["vlan_tci"] or not value & _VLAN_PRESENT:
                raise _UndefinedError("its VLAN is set without a tag")
            name = "vlan_tci"
        elif name.startswith("mpls") and not self.is_labelled:
            raise _UndefinedError("it has no label to change")
        fields[name] = fields.get(name, 0) & ~mask | value

    def output(self, port: int) -> Output:
        fields = self.fields
        labels = (Label(fields["mpls_label"], fields["mpls_tc"], fields["mpls_ttl"]),) if self.is_labelled else ()
        packet = self.arrived._replace(
            ttl=fields["nw_ttl"],
            vlan=fields["vlan_tci"] & ~_VLAN_PRESENT,
            eth_src=fields["eth_src"],
            eth_dst=fields["eth_dst"],
            labels=labels,
        )
        return Output(self.slots, port, packet, self.meters, self.queue)


@dataclass
class _Run:
    """One packet's results, and the tables and groups that they depend on."""

    down_ports: frozenset[int]
    outputs: list[Output] = field(default_factory=list)
    consulted: set[object] = field(default_factory=set)
    cause: str = "its rule sends it nowhere"


class OvsModel:
    def __init__(self, folder: Path, settings: Settings, ports: Collection[PortUse]) -> None:
        self.faults: list[str] = []
        self._ports = {use.number for use in ports}
        self._settings = settings
        self._flows: dict[int, dict[_Masks, dict[tuple[int, ...], dict[int, Flow]]]] = defaultdict(dict)
        self._groups: dict[int, Group] = {}
        self._meters: dict[int, MeterUse] = {}
        self._results: dict[object, list[Output]] = {}
        self._dependants: dict[object, list[object]] = defaultdict(list)
        self._load(folder / "meters.txt", self._add_meter)
        self._load(folder / "groups.txt", self._add_group)
        self._load(folder / "flows.txt", self._add_flow)

    def _load(self, path: Path, add: Callable[[str], None]) -> None:
        try:
            lines = rule_lines(path)
        except InputError as error:
            self.faults.append(f"{path.name}: {error.problems[0].message}")
            return
        for number, line in lines:
            try:
                add(line)
            except ValueError as error:
                self.faults.append(f"{path.name}:{number}: {error}")

    def _add_meter(self, line: str) -> None:
        meter_id, rate_bps, burst_bits = parse_meter(line)
        _require_free("meter", meter_id, meter_id in self._meters, self._settings.meter_ids)
        self._meters[meter_id] = MeterUse(meter_id, rate_bps, burst_bits)

    def _add_group(self, line: str, *, may_replace: bool = False) -> None:
        group = parse_group(line)
        _require_free("group", group.id, group.id in self._groups and not may_replace, self._settings.group_ids)
        self._groups[group.id] = group
        self._changed(("group", group.id))

    def _add_flow(self, line: str) -> None:
        flow, settings = parse_flow(line), self._settings
        if flow.table not in (settings.entry_table, *settings.tables) or flow.cookie - settings.cookie not in (0, 1):
            raise ValueError("the flow is outside wanloom's tables, or doesn't have its cookie")
        conditions = sorted(flow.match.items())
        by_values = self._flows[flow.table].setdefault(tuple((name, mask) for name, (_, mask) in conditions), {})
        by_values.setdefault(tuple(value for _, (value, _) in conditions), {})[flow.priority] = flow
        self._changed(flow.table)
        for name, *arguments in flow.actions:
            if (name == "meter" and arguments[0] not in self._meters) or (
                name == "group" and arguments[0] not in self._groups
            ):
                raise ValueError(f"there is no {name} {arguments[0]}")

    def apply(self, writes: Sequence[str]) -> None:
        for write in writes:
            try:
                if deletion := re.fullmatch(r"flow delete cookie=(\w+)/-1", write):
                    self._delete_flows(int(deletion[1], 0))
                elif write.startswith("group"):
                    self._add_group(write.removeprefix("group add_or_mod "), may_replace=True)
                else:
                    self._add_flow(write.removeprefix("flow add "))
            except ValueError as error:
                self.faults.append(f"the write {write}: {error}")

    def _delete_flows(self, cookie: int) -> None:
        for by_priority, flow in list(self._every_flow()):
            if flow.cookie == cookie:
                del by_priority[flow.priority]
                self._changed(flow.table)

    def _every_flow(self) -> Iterator[tuple[dict[int, Flow], Flow]]:
        for by_values in (by_values for table in self._flows.values() for by_values in table.values()):
            yield from ((by_priority, flow) for by_priority in by_values.values() for flow in by_priority.values())

    def _changed(self, part: object) -> None:
        for key in self._dependants.pop(part, ()):
            self._results.pop(key, None)

    def patterns(self) -> Iterator[Pattern]:
        for _, flow in self._every_flow():
            kind = flow.match.get("eth_type", (None,))[0]
            if kind == ETHERTYPE_MPLS or not flow.match.keys() & {*_PACKET_FIELD, "in_port", "vlan_tci"}:
                continue
            family = {IPV4: 4, IPV6: 6}.get(kind or 0, 4)
            pattern = {"family": (family, -1)} if kind in (IPV4, IPV6) else {}
            for name, (value, mask) in flow.match.items():
                if own := {**_PACKET_FIELD, "in_port": "port", "vlan_tci": "vlan"}.get(name):
                    every_bit = 2 ** width_of(own, family) - 1
                    is_exact = own not in ("src", "dst") and (own == "port" or mask & every_bit == every_bit)
                    pattern[own] = (value & every_bit, -1 if is_exact else mask & every_bit)
            yield pattern

    def process(self, port: int, packet: Packet, down_ports: frozenset[int]) -> Sequence[Output]:
        key = (port, packet, down_ports)
        if key not in self._results:
            run = _Run(down_ports)
            try:
                self._visit(self._settings.entry_table, _Context.of(packet, port), run, 0)
                if sum(each.slots.bit_count() for each in run.outputs) > (sent := _union(run.outputs)).bit_count():
                    raise _UndefinedError("it is sent more than once")
            except _UndefinedError as error:
                run.outputs, run.cause, sent = [], str(error), 0
            if sent != EVERY_SLOT:
                run.outputs.append(Output(EVERY_SLOT & ~sent, DROPPED, packet, cause=run.cause))
            self._results[key] = run.outputs
            for part in run.consulted:
                self._dependants[part].append(key)
        return self._results[key]

    def _visit(self, table: int, context: _Context, run: _Run, depth: int) -> None:
        run.consulted.add(table)
        found: list[Flow] = []
        read = context.fields.get
        for masks, by_values in self._flows[table].items():
            if by_priority := by_values.get(tuple([read(name, 0) & mask for name, mask in masks])):
                found += by_priority.values()
        if len(found) > 1:
            found.sort(key=_PRIORITY, reverse=True)
            if found[0].priority == found[1].priority and found[0].actions != found[1].actions:
                raise _UndefinedError(f"two flows of one priority match in table {table}")
        settings = self._settings
        if table == settings.fall_through and depth:
            run.outputs.append(context.output(TO_OPERATOR))
        elif found:
            self._execute(found[0].actions, context, run, depth + 1)
        elif table == settings.entry_table and settings.fall_through is None:
            run.outputs.append(context.output(TO_OPERATOR))
        else:
            run.cause = f"no flow matches in table {table}"

    def _execute(self, actions: Sequence[Action], context: _Context, run: _Run, depth: int) -> None:
        if depth > _MAX_DEPTH:
            raise _UndefinedError("it loops among the tables")
        for name, *arguments in actions:
            if name == "set":
                context.write(*arguments)
            elif name in ("goto_table", "resubmit"):
                self._visit(arguments[0], context, run, depth)
            elif name == "group":
                self._enter_group(arguments[0], context, run, depth + 1)
            elif name == "output" and arguments[0] == context.fields["in_port"]:
                run.cause = "it is sent to the port that it came in by"
            elif name == "output":
                run.outputs.append(context.output(arguments[0]))
            elif name == "meter":
                if arguments[0] not in self._meters:
                    raise _UndefinedError(f"there is no meter {arguments[0]}")
                context.meters += (self._meters[arguments[0]],)
            elif name in ("set_queue", "pop_queue"):
                context.queue = arguments[0] if arguments else 0
            else:
                _rewrite(context, name, *arguments)

    def _enter_group(self, group_id: int, context: _Context, run: _Run, depth: int) -> None:
        run.consulted.add(("group", group_id))
        if (group := self._groups.get(group_id)) is None:
            raise _UndefinedError(f"there is no group {group_id}")
        if group.selects:
            if context.is_labelled:
                raise _UndefinedError("it is hashed with its label on, which hides its flow")
            chosen = [(slots & context.slots, actions) for slots, actions in group.buckets]
        else:
            if any(port not in self._ports for port, _ in group.buckets):
                raise _UndefinedError(f"group {group_id} watches a port that the switch doesn't have")
            chosen = [(context.slots, actions) for port, actions in group.buckets if port not in run.down_ports][:1]
        run.cause = f"group {group_id} has no live bucket that sends it on"
        for slots, actions in chosen:
            if slots:
                copy = _Context(context.arrived, dict(context.fields), slots, context.meters, context.queue)
                self._execute(actions, copy, run, depth)


def _rewrite(context: _Context, name: str, argument: int = 0) -> None:
    fields, is_labelled = context.fields, context.is_labelled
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
    elif name == "pop_mpls" and is_labelled and argument == ETHERTYPE_BY_FAMILY.get(context.arrived.family):
        fields["eth_type"] = argument
    elif name == "pop_vlan" and fields["vlan_tci"]:
        fields["vlan_tci"] = 0
    elif name == "push_vlan" and argument == ETHERTYPE_VLAN and not fields["vlan_tci"]:
        fields["vlan_tci"] = _VLAN_PRESENT | 0xFFF  # No attachment has this VLAN, so it must be set next.
    else:
        raise _UndefinedError("its TTL runs out" if name.startswith("dec") else f"{name} doesn't suit it")


def _union(outputs: Sequence[Output]) -> int:
    slots = 0
    for output in outputs:
        slots |= output.slots
    return slots


def _require_free(kind: str, number: int, is_taken: bool, id_range: tuple[int, int]) -> None:
    if is_taken or not id_range[0] <= number <= id_range[1]:
        raise ValueError(f"{kind} {number} appears twice, or is outside wanloom's range")
