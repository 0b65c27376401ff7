"""The way of a packet through an OpenFlow switch's tables, groups and meters."""

from collections.abc import Collection
from typing import Final

from wanloom.bmv2_testbed.model.openflow_groups import ModelGroup
from wanloom.bmv2_testbed.model.openflow_packet import PACKET_FIELD, Context, UndefinedError, arriving
from wanloom.bmv2_testbed.model.openflow_tables import Flow, FlowTables
from wanloom.bmv2_testbed.model.runs import Run, Runs
from wanloom.bmv2_testbed.model.switch import DROPPED, EVERY_SLOT, TO_BROKER, TO_OPERATOR, Output
from wanloom.bmv2_testbed.oracle import MeterUse
from wanloom.bmv2_testbed.packets import Packet
from wanloom.bmv2_testbed.probes import SlotBits
from wanloom.compiler.openflow.rules import IN_PORT, Actions, SetField
from wanloom.compiler.ports import PortUse
from wanloom.compiler.settings import Settings
from wanloom.p4src.wire import BROKER_CONTROLLER_ID, SLOTS

_MAX_DEPTH: Final = 64  # As in Open vSwitch.


class OpenFlowPipeline:
    """An interpreter of one switch's flows, groups and meters. Those two are written through `runs`."""

    def __init__(self, settings: Settings, ports: Collection[PortUse]) -> None:
        self.runs = Runs()
        self.flows = FlowTables(self.runs)
        self.groups: dict[int, ModelGroup] = {}
        self.meters: dict[int, MeterUse] = {}
        self._ports = {use.number for use in ports}
        self._tunnel_ports = {use.number for use in ports if use.is_link and settings.encap == "vxlan"}
        self._entry_table = settings.entry_table
        self._fall_through = settings.fall_through
        self._has_weights = settings.split == "hash"
        self._cause = ""

    def process(
        self, port: int, packet: Packet, down_ports: frozenset[int], slot_bits: SlotBits | None
    ) -> list[Output]:
        key: object = (port, packet, slot_bits)
        if run := self.runs.find(key, down_ports):
            return run.outputs
        run, sent, self._cause = self.runs.start(key, down_ports), 0, "its rule sends it nowhere"
        try:
            self._visit(self._entry_table, arriving(packet, port, slot_bits), run, 0)
            for output in run.outputs:
                if sent and sent & output.slots:
                    raise UndefinedError("it is sent more than once")
                sent = sent | output.slots if sent else output.slots
        except UndefinedError as error:
            run.outputs, self._cause, sent = [], str(error), 0
        if sent != EVERY_SLOT:
            run.outputs.append(Output(EVERY_SLOT & ~sent, DROPPED, packet, cause=self._cause))
        return run.outputs

    def _visit(self, table: int, context: Context, run: Run, depth: int) -> None:
        bits = context.slot_bits
        if not bits or not self.flows.looks_at(table, bits):
            self._follow(self.flows.winner(table, context, run), table, context, run, depth)
            return
        names, trial = [name for name, own in PACKET_FIELD.items() if own == bits.field], context.only(0)
        slots_by_flow: dict[Flow | None, int] = {}
        for slot in range(SLOTS):
            if context.slots >> slot & 1:
                for name in names:
                    trial.fields[name] = bits.put(context.fields[name], slot)
                winner = self.flows.winner(table, trial, run)
                slots_by_flow[winner] = slots_by_flow.get(winner, 0) | 1 << slot
        for flow, slots in slots_by_flow.items():
            self._follow(flow, table, context.only(slots), run, depth)

    def _follow(self, flow: Flow | None, table: int, context: Context, run: Run, depth: int) -> None:
        if depth and table == self._fall_through:
            run.outputs.append(context.output(TO_OPERATOR))
        elif flow and flow.is_pointer:
            context.fields["metadata"], context.has_pointer = run.pointer, True
            self._execute(flow.actions[1:], context, run, depth + 1)
        elif flow:
            self._execute(flow.actions, context, run, depth + 1)
        elif table == self._entry_table and self._fall_through is None:
            run.outputs.append(context.output(TO_OPERATOR))
        else:
            self._cause = f"no flow matches in table {table}"

    def _execute(self, actions: Actions, context: Context, run: Run, depth: int) -> None:
        if depth > _MAX_DEPTH:
            raise UndefinedError("it loops among the tables")
        for action in actions:
            if isinstance(action, SetField):
                if context.has_pointer and action.field == "metadata":
                    context.has_pointer = False
                    run.note_whole_pointer()
                context.write(action.field, action.value, action.mask)
                continue
            name, argument = action.name, action.argument or 0
            if name == "goto_table" or name == "resubmit":
                self._visit(argument, context, run, depth)
            elif name == "set_queue" or name == "pop_queue":
                context.queue = argument
            elif name == "group":
                self._enter_group(argument, context, run, depth + 1)
            elif name == "output" and argument == context.fields["in_port"]:
                self._cause = "it is sent to the port that it came in by"
            elif name == "output":
                port = context.fields["in_port"] if argument == IN_PORT else argument
                run.outputs.append(context.output(port, tunnelled=port in self._tunnel_ports))
            elif name == "controller" and argument == BROKER_CONTROLLER_ID:
                run.outputs.append(context.output(TO_BROKER))
            elif name == "meter":
                if (meter := run.read(self.meters, argument)) is None:
                    raise UndefinedError(f"there is no meter {argument}")
                context.meters += (meter,)
            else:
                context.rewrite(name, argument)

    def _enter_group(self, group_id: int, context: Context, run: Run, depth: int) -> None:
        group: ModelGroup | None = run.read(self.groups, group_id)
        if group is None:
            raise UndefinedError(f"there is no group {group_id}")
        if group.selects:
            if not self._has_weights:
                raise UndefinedError(f"group {group_id} is weighted, which these switches can't do")
            if context.is_labelled:
                raise UndefinedError("it is hashed with its label on, which hides its flow")
            chosen = [(bucket.number & context.slots, bucket.actions) for bucket in group.buckets]
        else:
            live = self._first_live(group_id, group, run)
            chosen = [] if live is None else [(context.slots, live)]
        self._cause = f"group {group_id} has no live bucket that sends it on"
        for slots, actions in chosen:
            if slots:
                self._execute(actions, context.only(slots), run, depth)

    def _first_live(self, group_id: int, group: ModelGroup, run: Run) -> Actions | None:
        """The actions of a fast-failover group's first live bucket. A group is live while it has one."""
        found = None
        for index, bucket in enumerate(group.buckets):
            if index == 0 and group.watches_group:
                other: ModelGroup | None = run.read(self.groups, bucket.number)
                if other is None or other.selects or other.watches_group:
                    raise UndefinedError(
                        f"group {group_id} watches {bucket.number}, which is no group that watches a port"
                    )
                found = None if self._first_live(bucket.number, other, run) is None else bucket.actions
            elif bucket.number not in self._ports:
                raise UndefinedError(f"group {group_id} watches a port that the switch doesn't have")
            elif found is None and run.is_up(bucket.number):
                found = bucket.actions
        return found
