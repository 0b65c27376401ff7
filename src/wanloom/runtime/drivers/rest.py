"""What the drivers for controllers share. One says "OK" before the switch has a rule, so each write is awaited."""

import abc
import base64
import contextlib
import http.client
import json
import time
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, cast
from urllib.parse import urlsplit

from wanloom.compiler.book import Rule
from wanloom.compiler.compilation import DIALECTS, TARGETS
from wanloom.compiler.controllers.dialect import Request
from wanloom.compiler.ovs.rules import OpenFlowRule
from wanloom.errors import SwitchError
from wanloom.runtime.drivers import TIMEOUT_S, Change, Context, Holdings, tls_context
from wanloom.runtime.drivers.ownership import sorted_out
from wanloom.runtime.web import connection_to

_FIRST_WAIT_S = 0.01


class Answer(NamedTuple):
    status: int
    body: Any
    location: str


class Port(NamedTuple):
    name: str
    is_live: bool


class RestDriver(abc.ABC):
    poll_s: float | None = 0.2
    patience_s: float = TIMEOUT_S
    """How long the controller may take to get a write onto the switch."""

    def __init__(self, context: Context) -> None:
        self.context = context
        self.site = context.access.site
        self.dialect = DIALECTS[context.access.target]
        if context.id is None:
            raise SwitchError(f"site {self.site}: neither the network nor the inventory gives its dpid")
        self.dpid = context.id
        self._book = TARGETS[context.access.target].book(self.site, context.settings)

    @abc.abstractmethod
    def rules(self, kind: str) -> Iterator[OpenFlowRule]:
        """The switch's flows, groups or meters. It may leave out those that don't concern wanloom."""

    @abc.abstractmethod
    def ports(self) -> dict[int, Port]: ...

    def send(self, change: Change) -> None:
        rule = cast(OpenFlowRule, change.rule)
        dialect, dpid = self.dialect, self.dpid
        for request in dialect.put(rule, dpid, exists=bool(change.old)) if change.new else [dialect.remove(rule, dpid)]:
            self.call(request, str(change))

    def read(self) -> Holdings:
        with self.understanding():
            return sorted_out(
                [r for kind in ("flows", "groups", "meters") for r in self.rules(kind)], self.context.settings
            )

    def rehearse(self, rules: Iterable[Rule]) -> None:  # noqa: B027
        """The time goes on the way to the switch, and not here."""

    def write(self, batches: Sequence[Sequence[Change]], *, is_urgent: bool = False) -> None:
        with self.understanding():
            for batch in batches:
                for change in batch:
                    self.send(change)
                self.await_changes(batch)

    def await_changes(self, changes: Sequence[Change]) -> None:
        deadline, wait_s = time.monotonic() + self.patience_s, _FIRST_WAIT_S
        while True:
            found = {rule.key: rule for kind in {each.rule.kind for each in changes} for rule in self.rules(kind)}
            if not (changes := [each for each in changes if not self._book.agree(each.new, found.get(each.rule.key))]):
                return
            if time.monotonic() > deadline:
                raise SwitchError(f"site {self.site}: {self.dialect.title} took {changes[0]}, but the switch did not")
            time.sleep(wait_s := min(2 * wait_s, 0.5))

    def live_ports(self, ports: Collection[int]) -> dict[int, bool]:
        with self.understanding():
            found = self.ports()
        return {port: port in found and found[port].is_live for port in ports}

    def name_by_port(self) -> dict[int, str]:
        return {number: port.name for number, port in self.ports().items()}

    def close(self) -> None:  # noqa: B027
        """Each request has a connection of its own."""

    def get(self, path: str, missing: object = None) -> Any:
        """`missing` is the answer where the controller has no such thing, if that is no fault."""
        answer = self.call({"method": "GET", "path": path}, path, allowed=(404, 409))
        if answer.status < 300 or missing is not None:
            return answer.body if answer.status < 300 else missing
        raise SwitchError(f"site {self.site}: {self.dialect.title} has no switch with the dpid {self.dpid:#x}")

    def call(self, request: Request, what: str, allowed: Collection[int] = ()) -> Answer:
        """No proxy and no redirect, so that a password goes only where the inventory says."""
        access, title = self.context.access, self.dialect.title
        url, headers = urlsplit(access.place), {"Accept": "application/json", "Content-Type": "application/json"}
        if access.user:
            headers["Authorization"] = "Basic " + base64.b64encode(f"{access.user}:{access.password}".encode()).decode()
        connection = connection_to(url, TIMEOUT_S, tls_context(access) if access.scheme == "https" else None)
        try:
            with contextlib.closing(connection):
                body = json.dumps(request["body"]) if "body" in request else None
                connection.request(request["method"], url.path + request["path"], body, headers)
                response = connection.getresponse()
                text = response.read().decode(errors="replace")
        except (OSError, http.client.HTTPException) as error:
            cause = getattr(error, "strerror", None) or str(error)
            raise SwitchError(f"site {self.site}: can't reach {title} at {access.place}: {cause}") from None
        if response.status >= 300 and response.status not in allowed:
            words = f"{response.status} {response.reason} {' '.join(text.split())[:300]}".strip()
            raise SwitchError(f"site {self.site}: {title} refused {what}: {words}")
        is_json = request["method"] == "GET" and response.status < 300
        return Answer(response.status, json.loads(text) if is_json else None, response.getheader("Location", ""))

    @contextlib.contextmanager
    def understanding(self) -> Iterator[None]:
        try:
            yield
        except (LookupError, TypeError, AttributeError, ValueError) as error:
            place = self.context.access.place
            raise SwitchError(
                f"site {self.site}: {place} doesn't answer as {self.dialect.title} does: {error!r}"
            ) from None
