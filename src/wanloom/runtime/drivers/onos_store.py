"""What ONOS has stored for one switch. It sends an entry on at once, and marks it ADDED when a poll finds it there."""

import json
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Generic, TypeVar

from wanloom.compiler.controllers.dialect import Json, Request, request
from wanloom.compiler.controllers.onos import (
    APPLICATION,
    BASE,
    PLACEHOLDER,
    Onos,
    device,
    flow_from,
    group_cookie,
    group_from,
    meter_from,
)
from wanloom.compiler.openflow.rules import Action, FlowRule, GroupRule, MeterRule
from wanloom.formats.disk.output import write_file
from wanloom.formats.documents.json_document import JsonDocument
from wanloom.formats.json_layout import format_json
from wanloom.model.record import Record

R = TypeVar("R", FlowRule, GroupRule, MeterRule, covariant=True)


@dataclass(frozen=True)
class Stored(Generic[R]):
    """A rule by wanloom's ids, the path that deletes it, and ONOS's entry for it."""

    rule: R
    path: str
    entry: Json

    @property
    def is_confirmed(self) -> bool:
        return bool(self.entry["state"] == "ADDED")

    @property
    def is_leaving(self) -> bool:
        return self.entry["state"] in ("PENDING_REMOVE", "PENDING_DELETE", "REMOVED")


class _MeterIds(Record):
    format: int = 1
    given: dict[int, int]
    """ONOS's id of each meter, by wanloom's."""


class OnosStore:
    """The flows, groups and meters that ONOS holds for one switch, by wanloom's ids.

    ONOS picks the ids of meters, so which is which is kept in a file in `notes`.

    A group may have a spare id on the switch. Its cookie then ends in the id that wanloom knows it by.
    """

    def __init__(self, dpid: int, cookie: int, notes: Path, get: Callable[[str, object], Json]) -> None:
        self._dpid = dpid
        self._device = device(dpid)
        self._cookie = cookie
        self._get = get
        self._file = notes / f"onos-meters-{dpid:016x}.json"
        self._given: dict[int, int] = {}
        if self._file.exists():
            document = JsonDocument(self._file)
            document.require_format("list of meters", 1)
            self._given = dict(document.validated(_MeterIds).given)

    def _listed(self, kind: str) -> Iterator[Json]:
        yield from self._get(f"{BASE}/{kind}/{self._device}", {kind: []})[kind]

    def _path(self, kind: str, name: object) -> str:
        return f"{BASE}/{kind}/{self._device}/{name}"

    def meters(self) -> list[Stored[MeterRule]]:
        """The meters that are wanloom's. ONOS lists their ids in hexadecimal."""
        by_id = {int(each["id"], 16): each for each in self._listed("meters")}
        found = ((own, theirs) for own, theirs in self._given.items() if theirs in by_id)
        return [Stored(meter_from(by_id[n], own), self._path("meters", n), by_id[n]) for own, n in found]

    def groups(self) -> list[Stored[GroupRule]]:
        found = []
        for entry in self._listed("groups"):
            group, cookie = group_from(entry, entry["id"]), entry.get("appCookie", "").lower()
            if cookie.startswith(prefix := group_cookie(group.id)) and cookie != prefix:
                group = replace(group, id=int(cookie.removeprefix(prefix), 16))
            found.append(Stored(group, self._path("groups", cookie), entry))
        return found

    def flows(self) -> list[Stored[FlowRule]]:
        own_meters = {theirs: own for own, theirs in self._given.items()}
        own_groups = {int(each.entry["id"]): each.rule.id for each in self.groups()}
        found = []
        for entry in self._listed("flows"):
            for instruction in entry.get("treatment", {}).get("instructions", []):
                if instruction["type"] == "METER":
                    instruction["meterId"] = own_meters.get(int(instruction["meterId"], 16), 0)
            flow = flow_from(entry, self._cookie if entry["appId"] == APPLICATION else 0)
            found.append(Stored(_with_groups(flow, own_groups), self._path("flows", entry["id"]), entry))
        return found

    def flows_into(self, ids_on_switch: Collection[int]) -> list[FlowRule]:
        uses = {Action("group", number) for number in ids_on_switch}
        staying = (each for each in self.flows() if not each.is_leaving)
        return [each.rule for each in staying if uses.intersection(flow_from(each.entry, 0).actions)]

    def flow_requests(self, flows: Collection[FlowRule], group_ids: Mapping[int, int]) -> Iterator[Request]:
        """The requests that add flows.

        `group_ids` says which id on the switch is meant, for a group that is there twice.
        """
        ids = {**{each.rule.id: int(each.entry["id"]) for each in self.groups() if not each.is_leaving}, **group_ids}
        for flow in flows:
            text = json.dumps(Onos().put(_with_groups(flow, ids), self._dpid)[0])
            for number in flow.arguments_of("meter"):
                text = text.replace(f'"{PLACEHOLDER}{number}"', str(self._given[number]))
            yield json.loads(text)

    def group_request(self, group: GroupRule, id_on_switch: int) -> Request:
        (post,) = Onos().put(replace(group, id=id_on_switch), self._dpid)
        suffix = "" if id_on_switch == group.id else f"{group.id:08x}"
        return request("POST", post["path"], post["body"] | {"appCookie": group_cookie(id_on_switch) + suffix})

    def note_meter(self, own: int, theirs: int | None) -> None:
        """Record ONOS's id for a meter, or with None forget it. ONOS reuses the id of a meter that it has lost."""
        others = {number: given for number, given in self._given.items() if number != own and given != theirs}
        self._given = others if theirs is None else others | {own: theirs}
        write_file(self._file, format_json(_MeterIds(given=self._given).model_dump(mode="json")))


def _with_groups(flow: FlowRule, ids: Mapping[int, int]) -> FlowRule:
    theirs = {Action("group", own): Action("group", ids.get(own, own)) for own in flow.arguments_of("group")}
    return replace(
        flow, actions=tuple(theirs.get(each, each) if isinstance(each, Action) else each for each in flow.actions)
    )
