"""An interpreter of one site's OpenFlow files."""

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from wanloom.bmv2_testbed.judge import MeterUse
from wanloom.bmv2_testbed.model.ovs_syntax import IPV4, IPV6, Action, Flow, Group, parse_flow, parse_group, parse_meter
from wanloom.bmv2_testbed.model.switch import DROPPED, EVERY_SLOT, TO_OPERATOR, Output
from wanloom.bmv2_testbed.packets import Label, Packet
from wanloom.bmv2_testbed.probes import Pattern, width_of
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
_Masks = tuple[tuple[str, int], ...]


class _UndefinedError(Exception):
    """What happens to the packet is not something that a plan could ask for."""


@dataclass
class _Context:
    """A packet on its way through the tables."""

    packet: Packet
    registers: dict[str, int]
    slots: int = EVERY_SLOT
    meters: tuple[MeterUse, ...] = ()
    queue: int = 0

    def read(self, name: str) -> int:
        packet = self.packet
        if name in _PACKET_FIELD:
            return int(getattr(packet, _PACKET_FIELD[name]))
        if name == "eth_type":
            return packet.ethertype
        if name == "vlan_tci":
            return packet.vlan and packet.vlan | _VLAN_PRESENT
        if name.startswith("mpls") and packet.labels:
            top = packet.labels[0]
            return top.value if name == "mpls_label" else top.queue if name == "mpls_tc" else len(packet.labels) == 1
        return self.registers.get(name, 0)

    def write(self, name: str, value: int, mask: int) -> None:
        packet = self.packet
        if name in ("eth_src", "eth_dst"):
            self.packet = packet._replace(**{name: getattr(packet, name) & ~mask | value})
        elif name == "vlan_vid":
            if not packet.vlan or not value & _VLAN_PRESENT:
                raise _UndefinedError("its VLAN is set without a tag")
            self.packet = packet._replace(vlan=value & ~_VLAN_PRESENT)
        elif name in ("mpls_label", "mpls_tc"):
            self.relabel(**{"value" if name == "mpls_label" else "queue": value})
        else:
            self.registers[name] = self.registers.get(name, 0) & ~mask | value

    def relabel(self, **changes: int) -> None:
        if not self.packet.labels:
            raise _UndefinedError("it has no label to change")
        self.packet = self.packet._replace(labels=(self.packet.labels[0]._replace(**changes), *self.packet.labels[1:]))


@dataclass
class _Run:
    """One packet's results, and the tables and groups that they depend on."""

    down_ports: frozenset[int]
    outputs: list[Output] = field(default_factory=list)
    consulted: set[object] = field(default_factory=set)
    cause: str = "its rule sends it nowhere"


class OvsSwitch:
    def __init__(self, folder: Path, settings: Settings, ports: Collection[int]) -> None:
        self.faults: list[str] = []
        self._ports = ports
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
                self._visit(self._settings.entry_table, _Context(packet, {"in_port": port}), run, 0)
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
        for masks, by_values in self._flows[table].items():
            if by_priority := by_values.get(tuple([context.read(name) & mask for name, mask in masks])):
                found += by_priority.values()
        found.sort(key=lambda flow: -flow.priority)
        if len(found) > 1 and found[0].priority == found[1].priority and found[0].actions != found[1].actions:
            raise _UndefinedError(f"two flows of one priority match in table {table}")
        settings = self._settings
        if table == settings.fall_through and depth:
            run.outputs.append(Output(context.slots, TO_OPERATOR, context.packet, context.meters))
        elif found:
            self._execute(found[0].actions, context, run, depth + 1)
        elif table == settings.entry_table and settings.fall_through is None:
            run.outputs.append(Output(context.slots, TO_OPERATOR, context.packet, context.meters))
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
            elif name == "output" and arguments[0] == context.registers["in_port"]:
                run.cause = "it is sent to the port that it came in by"
            elif name == "output":
                run.outputs.append(Output(context.slots, arguments[0], context.packet, context.meters, context.queue))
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
            if context.packet.labels:
                raise _UndefinedError("it is hashed with its label on, which hides its flow")
            chosen = [(slots & context.slots, actions) for slots, actions in group.buckets]
        else:
            if any(port not in self._ports for port, _ in group.buckets):
                raise _UndefinedError(f"group {group_id} watches a port that the switch doesn't have")
            chosen = [(context.slots, actions) for port, actions in group.buckets if port not in run.down_ports][:1]
        run.cause = f"group {group_id} has no live bucket that sends it on"
        for slots, actions in chosen:
            if slots:
                self._execute(actions, replace(context, registers=dict(context.registers), slots=slots), run, depth)


def _rewrite(context: _Context, name: str, argument: int = 0) -> None:
    packet = context.packet
    if name == "pop_vlan":
        if not packet.vlan:
            raise _UndefinedError("it has no VLAN tag to pop")
        context.packet = packet._replace(vlan=0)
    elif name == "push_vlan" and argument == ETHERTYPE_VLAN and not packet.vlan:
        context.packet = packet._replace(vlan=0xFFF)  # No attachment has this VLAN, so it must be set next.
    elif name == "push_mpls" and argument == ETHERTYPE_MPLS:
        context.packet = packet._replace(labels=(Label(0, packet.dscp & 7, packet.ttl), *packet.labels))
    elif name == "pop_mpls" and len(packet.labels) == 1 and argument == ETHERTYPE_BY_FAMILY.get(packet.family):
        context.packet = packet._replace(labels=())
    elif name == "set_mpls_ttl":
        context.relabel(ttl=argument)
    elif name == "dec_mpls_ttl" and packet.labels and packet.labels[0].ttl > 1:
        context.relabel(ttl=packet.labels[0].ttl - 1)
    elif name == "dec_ttl" and not packet.labels and packet.ttl > 1:
        context.packet = packet._replace(ttl=packet.ttl - 1)
    else:
        raise _UndefinedError("its TTL runs out" if name.startswith("dec") else f"{name}:{argument:#x} doesn't suit it")


def _union(outputs: Sequence[Output]) -> int:
    slots = 0
    for output in outputs:
        slots |= output.slots
    return slots


def _require_free(kind: str, number: int, is_taken: bool, id_range: tuple[int, int]) -> None:
    if is_taken or not id_range[0] <= number <= id_range[1]:
        raise ValueError(f"{kind} {number} appears twice, or is outside wanloom's range")
