"""A model of one site's OpenFlow switch: the rules that it takes, and the packets that they tell apart."""

from collections.abc import Collection, Iterator, Sequence

from wanloom.bmv2_testbed.model.openflow_groups import as_run
from wanloom.bmv2_testbed.model.openflow_packet import PACKET_FIELD
from wanloom.bmv2_testbed.model.openflow_pipeline import OpenFlowPipeline
from wanloom.bmv2_testbed.model.switch import ModelSwitch, Output
from wanloom.bmv2_testbed.oracle import MeterUse
from wanloom.bmv2_testbed.packets import Packet
from wanloom.bmv2_testbed.probes import Pattern, SlotBits, width_of
from wanloom.compiler.openflow.rule_model import IPV4, IPV6
from wanloom.compiler.openflow.rules import FlowRule, GroupRule, MeterRule, OpenFlowRule
from wanloom.compiler.ports import PortUse
from wanloom.compiler.settings import Settings
from wanloom.p4src.wire import ETHERTYPE_CONTROL, ETHERTYPE_MPLS


class OpenFlowModel(ModelSwitch):
    """A model of an OpenFlow switch: its flow tables, groups and meters."""

    def __init__(self, settings: Settings, ports: Collection[PortUse]) -> None:
        super().__init__()
        self._link_ports = {use.number for use in ports if use.is_link}
        self._settings = settings
        self._pipeline = OpenFlowPipeline(settings, ports)
        self.runs = self._pipeline.runs

    def add(self, rule: OpenFlowRule, *, may_replace: bool = False) -> None:
        pipeline = self._pipeline
        if isinstance(rule, FlowRule):
            pipeline.flows.add(rule)
            for action in rule.actions:
                known = pipeline.meters if action[0] == "meter" else pipeline.groups if action[0] == "group" else None
                if known is not None and action[1] not in known:
                    raise ValueError(f"there is no {action.name} {action[1]}")
        elif rule.id in (pipeline.meters if isinstance(rule, MeterRule) else pipeline.groups) and not may_replace:
            raise ValueError(f"{rule.kind[:-1]} {rule.id} appears twice")
        elif isinstance(rule, MeterRule):
            meter = MeterUse(rule.id, 1000 * rule.rate_kbps, 1000 * rule.burst_kbit)
            pipeline.runs.write(pipeline.meters, rule.id, meter)
        else:
            pipeline.runs.write(pipeline.groups, rule.id, as_run(rule))

    def clear(self, scope: int) -> None:
        self._pipeline.flows.clear(scope)

    def patterns(self) -> Iterator[Pattern]:
        for flow in self._pipeline.flows.rules():
            match = dict(flow.match)
            kind = match.get("eth_type", (None,))[0]
            if kind == ETHERTYPE_CONTROL or self._is_about_labels(flow):
                continue
            if not match.keys() & {*PACKET_FIELD, "in_port", "vlan_tci"}:
                continue
            family = {IPV4: 4, IPV6: 6}.get(kind or 0, 4)
            pattern = {"family": (family, -1)} if kind in (IPV4, IPV6) else {}
            for name, (value, mask) in flow.match:
                if own := {**PACKET_FIELD, "in_port": "port", "vlan_tci": "vlan"}.get(name):
                    every_bit = 2 ** width_of(own, family) - 1
                    is_exact = own not in ("src", "dst") and (own == "port" or mask & every_bit == every_bit)
                    pattern[own] = (value & every_bit, -1 if is_exact else mask & every_bit)
            yield pattern

    def _is_about_labels(self, flow: FlowRule) -> bool:
        match = dict(flow.match)
        if self._settings.encap == "vlan" and match.keys() - {"in_port"} == {"vlan_tci"}:
            is_on_a_link = (
                match["in_port"][0] in self._link_ports
                if "in_port" in match
                else flow.table in self._settings.tables[-2:]
            )
            return is_on_a_link and bool(match["vlan_tci"][0])
        return match.get("eth_type", (None,))[0] == ETHERTYPE_MPLS

    def process(
        self, port: int, packet: Packet, down_ports: frozenset[int], slot_bits: SlotBits | None = None
    ) -> Sequence[Output]:
        return self._pipeline.process(port, packet, down_ports, slot_bits)


class OvsModel(OpenFlowModel):
    """A model of an Open vSwitch bridge, whose default hash would ignore UDP ports."""

    def add(self, rule: OpenFlowRule, *, may_replace: bool = False) -> None:
        if isinstance(rule, GroupRule) and rule.method == "select":
            raise ValueError("the group must be type=ff, or type=select with selection_method=dp_hash")
        super().add(rule, may_replace=may_replace)
