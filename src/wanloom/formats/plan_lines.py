"""A plan's tunnels, changes and backups, which are most of its file: as lines of JSON, and back as records."""

import json
from typing import Any

from wanloom.model.network import Tunnel
from wanloom.model.plan import Backup, Change
from wanloom.model.quantities import MAX_BPS
from wanloom.model.record import clean_name
from wanloom.model.trusted import Trusted


class LineWriter:
    """Spells records as the JSON encoder would. What comes again and again in one plan is spelled once."""

    def __init__(self) -> None:
        self._text_by_name: dict[str, str] = {}
        self._amounts: dict[int, str] = {}

    def _name(self, name: str) -> str:
        if (text := self._text_by_name.get(name)) is None:
            text = self._text_by_name[name] = json.encoder.encode_basestring(name)
        return text

    def _names(self, names: Any) -> str:
        return ", ".join([self._name(name) for name in names])

    def tunnels(self, tunnels: list[tuple[str, Tunnel]]) -> list[str]:
        return [
            f'{self._name(name)}: {{"sites": [{self._names(each.sites)}], "links": [{self._names(each.links)}]}}'
            for name, each in tunnels
        ]

    def changes(self, changes: Any) -> list[str]:
        lines = []
        for change in changes:
            if (amounts := self._amounts.get(key := id(change.reserved_bps))) is None:
                own = [f"{self._name(name)}: {_number(bps)}" for name, bps in change.reserved_bps.items()]
                amounts = self._amounts[key] = ", ".join(own)
            lines.append(
                f'{{"demand": {self._name(change.demand)}, "pair": {change.pair}, "reserved_bps": {{{amounts}}}}}'
            )
        return lines

    def backups(self, backups: Any) -> list[str]:
        return [
            f'{{"tunnel": {self._name(each.tunnel)}, "link": {self._name(each.link)}, "via": {self._name(each.via)}}}'
            for each in backups
        ]


def _number(bps: float) -> str:
    return str(int(bps)) if bps == int(bps) else repr(bps)


class RecordMaker:
    """Turns those values of a plan.json into records that are plainly right. Validation words the faults of others."""

    def __init__(self) -> None:
        self._clean: dict[str, str] = {}
        self._reserved: dict[object, dict[str, float]] = {}
        self._tunnels = Trusted(Tunnel)
        self._changes = Trusted(Change)
        self._backups = Trusted(Backup)

    def replace_in(self, plan: dict[str, Any]) -> None:
        if isinstance(tunnels := plan.get("tunnels"), dict):
            plan["tunnels"] = {name: self._tunnel(value) for name, value in tunnels.items()}
        if isinstance(backups := plan.get("backups"), list):
            plan["backups"] = [self._backup(value) for value in backups]
        for table in failover if isinstance(failover := plan.get("failover"), list) else []:
            if isinstance(table, dict) and isinstance(changes := table.get("changes"), list):
                table["changes"] = [self._change(value) for value in changes]

    def _name(self, value: object) -> str:
        """A value as a name, or nothing if it is none."""
        if not isinstance(value, str):
            return ""
        if (name := self._clean.get(value)) is None:
            try:
                name = self._clean[value] = clean_name(value)
            except ValueError:
                return ""
        return name

    def _names(self, value: object) -> tuple[str, ...]:
        if not isinstance(value, list):
            return ()
        names = [self._name(each) for each in value]
        return tuple(names) if all(name for name in names) else ()

    def _tunnel(self, value: object) -> object:
        if not isinstance(value, dict) or len(value) != 2:
            return value
        sites, links = self._names(value.get("sites")), self._names(value.get("links"))
        return self._tunnels.of([sites, links]) if sites and links else value

    def _backup(self, value: object) -> object:
        if not isinstance(value, dict) or len(value) != 3:
            return value
        tunnel, link, via = self._name(value.get("tunnel")), self._name(value.get("link")), self._name(value.get("via"))
        return self._backups.of([tunnel, link, via]) if tunnel and link and via else value

    def _change(self, value: object) -> object:
        if not isinstance(value, dict) or len(value) != 3 or not isinstance(given := value.get("reserved_bps"), dict):
            return value
        reserved_bps: dict[str, float] = {}
        for key, bps in given.items():
            if not (name := self._name(key)) or type(bps) is not int or not 0 <= bps <= MAX_BPS:
                return value
            reserved_bps[name] = float(bps)
        demand, pair = self._name(value.get("demand")), value.get("pair")
        if not demand or type(pair) is not int:
            return value
        return self._changes.of([demand, pair, self._reserved.setdefault(tuple(given.items()), reserved_bps)])
