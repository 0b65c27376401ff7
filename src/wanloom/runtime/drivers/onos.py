"""A switch behind ONOS, which picks the ids of meters. Which of them is which is kept in a file."""

import json
from collections.abc import Collection, Hashable, Iterator
from typing import Any, cast

from wanloom.compiler.controllers.dialect import request
from wanloom.compiler.controllers.onos import APPLICATION, BASE, PLACEHOLDER, device, flow_from, group_from, meter_from
from wanloom.compiler.ovs.rules import FlowRule, MeterRule, OpenFlowRule
from wanloom.formats.json_document import JsonDocument
from wanloom.formats.output import write_file
from wanloom.formats.plan_file import format_json
from wanloom.model.record import Record
from wanloom.runtime.drivers import Change, Context, Count, Identity
from wanloom.runtime.drivers.rest import Port, RestDriver


class _MeterIds(Record):
    format: int = 1
    given: dict[int, int]
    """ONOS's id of each meter, by wanloom's."""


class OnosDriver(RestDriver):
    poll_s: float | None = 1

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._device = device(self.dpid)
        self._file = context.notes / f"onos-meters-{self.dpid:016x}.json"
        self._given: dict[int, int] = {}
        self._flow_id_by_key: dict[Hashable, str] = {}
        if self._file.exists():
            document = JsonDocument(self._file)
            document.require_format("list of meters", 1)
            self._given = dict(document.validated(_MeterIds).given)

    def identity(self) -> Identity:
        with self.understanding():
            return Identity(self.dpid, self.name_by_port())

    def ports(self) -> dict[int, Port]:
        found = (each for each in self.get(f"{BASE}/devices/{self._device}/ports")["ports"] if each["port"].isdecimal())
        return {int(each["port"]): Port(each["annotations"]["portName"], each["isEnabled"]) for each in found}

    def _listed(self, kind: str) -> list[Any]:
        found = self.get(f"{BASE}/{kind}/{self._device}", {kind: []})[kind]
        return [each for each in found if each["state"] in ("ADDED", "PENDING_REMOVE", "PENDING_DELETE")]

    def _own_meters(self) -> dict[int, Any]:
        """ONOS lists the ids of meters in hexadecimal."""
        by_id = {int(each["id"], 16): each for each in self._listed("meters")}
        return {own: by_id[theirs] for own, theirs in self._given.items() if theirs in by_id}

    def rules(self, kind: str) -> Iterator[OpenFlowRule]:
        if kind == "meters":
            yield from (meter_from(body, own) for own, body in self._own_meters().items())
        elif kind == "groups":
            yield from (group_from(each, each["id"]) for each in self._listed(kind))
        else:
            own_by_given = {theirs: own for own, theirs in self._given.items()}
            for each in self._listed(kind):
                for instruction in each.get("treatment", {}).get("instructions", []):
                    if instruction["type"] == "METER":
                        instruction["meterId"] = own_by_given.get(int(instruction["meterId"], 16), 0)
                flow = flow_from(each, self.context.settings.cookie if each["appId"] == APPLICATION else 0)
                self._flow_id_by_key[flow.key] = each["id"]
                yield flow

    def send(self, change: Change) -> None:
        """A meter or a group is changed by making another, after which the flows that use it are written again."""
        rule = cast(OpenFlowRule, change.rule)
        if isinstance(rule, FlowRule):
            if change.new:
                self._put_flow(rule)
            else:
                self._delete(f"flows/{self._device}/{self._flow_id_by_key[rule.key]}", change)
            return
        use = (rule.kind[:-1], rule.id)
        flows = (flow for flow in self.rules("flows") if isinstance(flow, FlowRule) and flow.cookie)
        users = [flow for flow in flows if use in flow.actions] if change.old and change.new else []
        replaced = self._given.get(rule.id) if isinstance(rule, MeterRule) and change.old else None
        if change.old and not isinstance(rule, MeterRule):
            self.call(self.dialect.remove(rule, self.dpid), str(change))
            self.await_changes([Change(rule, None)] if change.new else [])
        if change.new:
            answer = self.call(self.dialect.put(rule, self.dpid)[0], str(change))
            if isinstance(rule, MeterRule):
                self._note_meters(self._given | {rule.id: int(answer.location.rpartition("/")[2])})
        if users:
            self.await_changes([change])
            for flow in users:
                self._put_flow(flow)
            self.await_changes([Change(None, flow) for flow in users])
        if replaced is not None:
            self._delete(f"meters/{self._device}/{replaced}", change)
            self._note_meters({own: theirs for own, theirs in self._given.items() if theirs != replaced})

    def _put_flow(self, flow: FlowRule) -> None:
        text = json.dumps(self.dialect.put(flow, self.dpid)[0])
        for _, number in (action for action in flow.actions if action[0] == "meter"):
            text = text.replace(f'"{PLACEHOLDER}{number}"', str(self._given[number]))
        self.call(json.loads(text), f"+ {flow}")

    def _delete(self, path: str, change: Change) -> None:
        self.call(request("DELETE", f"{BASE}/{path}"), str(change))

    def _note_meters(self, given: dict[int, int]) -> None:
        self._given = given
        write_file(self._file, format_json(_MeterIds(given=given).model_dump(mode="json")))

    def counts(self, meters: Collection[int]) -> dict[int, Count]:
        with self.understanding():
            found = self._own_meters().items()
            return {own: Count(body["packets"], body["bytes"]) for own, body in found if own in meters}
