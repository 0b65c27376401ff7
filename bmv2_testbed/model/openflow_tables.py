"""The flow tables of a model switch, searched by tuple space: one hash table for each set of masks."""

from typing import Final

from wanloom.bmv2_testbed.model.openflow_packet import PACKET_FIELD, Context, UndefinedError
from wanloom.bmv2_testbed.model.runs import Run, Runs
from wanloom.bmv2_testbed.probes import SlotBits
from wanloom.compiler.openflow.rule_model import pointer_value
from wanloom.compiler.openflow.rules import EVERY_BIT, FlowRule, SetField

_METADATA: Final = "metadata"


class Flow:
    """An installed flow. The switch's pointer keeps its identity when only the value that it writes changes."""

    def __init__(self, rule: FlowRule) -> None:
        self.rule = rule
        self.priority = rule.priority
        self.actions = rule.actions
        self.is_pointer = False


Alike = dict[int, dict[int, tuple[Flow, ...]]]
"""Flows that match alike but for metadata: by its mask and then its value, where they may differ in priority."""


class _Subtable:
    def __init__(self, masks: list[tuple[str, int]]) -> None:
        self.masks = masks
        self.by_values: dict[tuple[int, ...], Alike] = {}


class FlowTables:
    """The flows of one switch. The first that matches everything and only writes metadata is its pointer."""

    def __init__(self, runs: Runs) -> None:
        self._runs = runs
        self._subtables: dict[int, tuple[_Subtable, ...]] = {}
        self._flows_by_cookie: dict[int, dict[object, Flow]] = {}
        self._pointer: Flow | None = None

    def rules(self) -> list[FlowRule]:
        return [flow.rule for flows in self._flows_by_cookie.values() for flow in flows.values()]

    def add(self, rule: FlowRule) -> None:
        if self._pointer and _is_pointer(rule) and _is_same_pointer(rule, self._pointer.rule):
            self._pointer.rule, self._runs.pointer = rule, pointer_value(rule) or 0
            return
        self._replace(rule, flow := Flow(rule))
        if not self._pointer and _is_pointer(rule):
            flow.is_pointer, self._pointer, self._runs.pointer = True, flow, pointer_value(rule) or 0
        self._flows_by_cookie.setdefault(rule.cookie, {})[rule.key] = flow

    def clear(self, cookie: int) -> None:
        for flow in list(self._flows_by_cookie.get(cookie, {}).values()):
            self._replace(flow.rule, None)

    def _replace(self, rule: FlowRule, new: Flow | None) -> None:
        """Put a flow, or nothing, in the place of any that has this rule's key."""
        masks, values, metadata, metadata_mask = list[tuple[str, int]](), list[int](), 0, 0
        for name, (value, mask) in rule.match:
            if name == _METADATA:
                metadata, metadata_mask = value, mask
            else:
                masks.append((name, mask))
                values.append(value)
        by_values, key = self._subtable(rule.table, masks).by_values, tuple(values)
        alike = by_values.get(key, {}).copy()
        by_metadata, flows = alike.get(metadata_mask, {}).copy(), [new] if new else []
        for flow in by_metadata.pop(metadata, ()):
            if flow.priority != rule.priority:
                flows.append(flow)
            else:
                del self._flows_by_cookie[flow.rule.cookie][flow.rule.key]
                self._pointer = None if flow is self._pointer else self._pointer
        if flows:
            by_metadata[metadata] = tuple(flows)
        alike[metadata_mask] = by_metadata
        self._runs.write(by_values, key, alike)

    def _subtable(self, table: int, masks: list[tuple[str, int]]) -> _Subtable:
        for subtable in self._subtables.get(table, ()):
            if subtable.masks == masks:
                return subtable
        self._runs.write(self._subtables, table, (*self._subtables.get(table, ()), found := _Subtable(masks)))
        return found

    def looks_at(self, table: int, bits: SlotBits) -> bool:
        """Whether any flow of a table tells the slots of a split by address ranges apart."""
        masks = [each for subtable in self._subtables.get(table, ()) for each in subtable.masks]
        return any(PACKET_FIELD.get(name) == bits.field and mask & bits.mask for name, mask in masks)

    def winner(self, table: int, context: Context, run: Run) -> Flow | None:
        fields, best, is_tied = context.fields, None, False
        subtables: tuple[_Subtable, ...] = run.read(self._subtables, table) or ()
        for subtable in subtables:
            key = tuple([fields.get(name, 0) & mask for name, mask in subtable.masks])
            alike: Alike | None = run.read(subtable.by_values, key)
            if alike is None:
                continue
            for mask, by_metadata in alike.items():
                flows: tuple[Flow, ...] | None
                if mask and context.has_pointer:
                    flows = run.by_pointer(mask, by_metadata)
                else:
                    flows = by_metadata.get(fields.get(_METADATA, 0) & mask if mask else 0)
                for flow in flows or ():
                    if best is None or flow.priority > best.priority:
                        best, is_tied = flow, False
                    elif flow.priority == best.priority:
                        is_tied = is_tied or flow.is_pointer or best.is_pointer or flow.actions != best.actions
        if is_tied:
            raise UndefinedError(f"two flows of one priority match in table {table}")
        return best


def _is_pointer(rule: FlowRule) -> bool:
    if rule.match or pointer_value(rule) is None:
        return False
    first = rule.actions[0]
    return isinstance(first, SetField) and first.mask == EVERY_BIT[_METADATA]


def _is_same_pointer(rule: FlowRule, other: FlowRule) -> bool:
    return rule.key == other.key and rule.cookie == other.cookie and rule.actions[1:] == other.actions[1:]
