"""A model of one site's P4 switch: the entries that it takes, and the packets that they tell apart."""

import itertools
from collections.abc import Collection, Iterator, Sequence

from wanloom.bmv2_testbed.model.p4_pipeline import P4Pipeline
from wanloom.bmv2_testbed.model.p4_tables import HELD, REWRITTEN
from wanloom.bmv2_testbed.model.runs import Run
from wanloom.bmv2_testbed.model.switch import ModelSwitch, Output
from wanloom.bmv2_testbed.oracle import MeterUse
from wanloom.bmv2_testbed.packets import Packet
from wanloom.bmv2_testbed.probes import Pattern, SlotBits, width_of
from wanloom.compiler.p4.entries import Entry, MeterEntry
from wanloom.compiler.rule_files import RuleFiles
from wanloom.compiler.rule_model import RuleModel


class P4Model(ModelSwitch):
    """A model of a switch that runs wanloom's P4 pipeline with the given entries."""

    def __init__(self, entries: Sequence[Entry] = (), link_ports: Collection[int] = ()) -> None:
        super().__init__()
        self._link_ports = link_ports
        self._pipeline = P4Pipeline(self.faults)
        self.runs = self._pipeline.runs
        for entry in entries:
            self.add(entry)

    def load(self, rule_model: RuleModel, files: RuleFiles) -> None:
        super().load(rule_model, files)
        for port in self._link_ports:
            states = frozenset([port]), frozenset[int](), frozenset(range(512)) - {port}
            if [self._pipeline.is_up(Run(down_ports, 0, 0), port) for down_ports in states] != [False, True, True]:
                self.faults.append(f"entries.json: table port_state doesn't follow port {port}")

    def add(self, rule: Entry, *, may_replace: bool = False) -> None:
        pipeline = self._pipeline
        if isinstance(rule, MeterEntry):
            meter = MeterUse(f"{rule.meter}[{rule.index}]", 8 * rule.bytes_per_s, 8 * rule.burst_bytes)
            pipeline.runs.write(pipeline.meters, rule.key, meter)
        elif rule.table == "pointer":
            params = dict(rule.calls[0].params)
            pipeline.runs.pointer = params["number"] | REWRITTEN * params["rewritten"] | HELD * params["held"]
        else:
            pipeline.tables.add(rule)

    def clear(self, scope: str) -> None:
        self._pipeline.tables.clear(scope)

    def patterns(self) -> Iterator[Pattern]:
        tables = self._pipeline.tables
        for family, kind in itertools.product((4, 6), ("classify", "own")):
            for entry in tables.entries(f"{kind}_ipv{family}"):
                pattern = {"family": (family, -1)}
                for key, (value, mask) in entry.match:
                    is_exact = key not in ("src", "dst") and mask & 1
                    pattern[key] = value, -1 if is_exact else mask & 2 ** width_of(key, family) - 1
                yield pattern
        for table in ("gateway", "host_port", "host_source_ipv4", "host_source_ipv6"):
            for entry in tables.entries(table):
                yield {key: (value, -1) for key, (value, _) in entry.match if key in ("port", "vlan")}

    def process(
        self, port: int, packet: Packet, down_ports: frozenset[int], slot_bits: SlotBits | None = None
    ) -> Sequence[Output]:
        return self._pipeline.process(port, packet, down_ports)
