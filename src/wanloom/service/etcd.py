"""State and leadership in etcd, through its JSON gateway: the client libraries pin another protobuf than P4Runtime's.

Every write is a transaction that holds only while the leader's key is still the one that this replica made.
"""

import base64
import contextlib
import http.client
import json
import ssl
import threading
import time
from collections.abc import Sequence
from typing import Any
from urllib.parse import urlsplit

from wanloom.errors import InputError, Problem, quote
from wanloom.runtime.web import connection_to
from wanloom.service.store import SCHEMA_VERSION, Changes, NotLeadingError

LEASE_S = 2
"""The shortest that etcd gives by default."""
_RENEW_S = 0.4
_TIMEOUT_S, _RENEW_TIMEOUT_S = 5, 0.7
_MOST_OPERATIONS, _PIECE = 100, 200_000  # etcd takes 128 in a transaction, and 1.5 MB.
_PAGE = 200


def _encoded(text: str) -> str:
    return base64.b64encode(text.encode()).decode()


def _decoded(text: str) -> str:
    return base64.b64decode(text).decode()


class Etcd:
    """`urls` are those of the cluster's members. Their path is the prefix of wanloom's keys."""

    def __init__(self, urls: Sequence[str], tls: ssl.SSLContext | None = None) -> None:
        self._urls = [urlsplit(url) for url in urls]
        if bad := [
            url for url in self._urls if url.scheme not in ("http", "https") or not url.hostname or url.username
        ]:
            message = (
                f"--etcd: the one at {quote(bad[0].hostname or bad[0].path)} is not a URL like http://127.0.0.1:2379"
            )
            raise InputError(Problem("bad-value", message))
        self._tls = tls
        self._member = 0
        self.prefix = f"{self._urls[0].path.rstrip('/') or '/wanloom'}/"

    def call(self, path: str, body: object, timeout_s: float = _TIMEOUT_S) -> Any:
        """Raises NotLeadingError, and then turns to the next member."""
        url = self._urls[self._member]
        connection = connection_to(url, timeout_s, self._tls)
        try:
            with contextlib.closing(connection):
                connection.request("POST", f"/v3/{path}", json.dumps(body))
                response = connection.getresponse()
                answer = json.loads(response.read())
            if response.status != 200:
                raise ValueError(answer.get("message") or response.reason)
        except (OSError, http.client.HTTPException, ValueError) as error:
            self._member = (self._urls.index(url) + 1) % len(self._urls)
            raise NotLeadingError(f"etcd at {url.netloc}: {error}") from None
        return answer

    def key(self, name: str) -> str:
        return _encoded(self.prefix + name)

    def campaign(self, address: str) -> "EtcdStore | str":
        """The store, if this replica now leads, and else the leader's address."""
        leader = self.key("leader")
        if found := self.call("kv/range", {"key": leader}).get("kvs"):
            return _decoded(found[0].get("value", ""))
        asked_at = time.monotonic()
        lease = self.call("lease/grant", {"TTL": LEASE_S})["ID"]
        claim = {"request_put": {"key": leader, "value": _encoded(address), "lease": lease}}
        done = self.call(
            "kv/txn", {"compare": [{"key": leader, "target": "CREATE", "create_revision": 0}], "success": [claim]}
        )
        return EtcdStore(self, lease, int(done["header"]["revision"]), asked_at) if done.get("succeeded") else ""


class EtcdStore:
    """A value is kept in pieces. A change too large for one transaction is first written whole, as `pending`."""

    def __init__(self, etcd: Etcd, lease: str, term: int, asked_at: float) -> None:
        self.term: int | None = term
        self._etcd = etcd
        self._lease = lease
        self._lead_until = asked_at + LEASE_S
        self._cause = "its lease in etcd ran out"
        self._piece_counts: dict[str, int] = {}
        self._lock = threading.Lock()
        self._is_over = threading.Event()
        threading.Thread(target=self._renew, daemon=True).start()

    def _renew(self) -> None:
        """The lease is counted from when it was asked for, so it ends here before it ends in etcd."""
        while not self._is_over.wait(_RENEW_S) and (asked_at := time.monotonic()) < self._lead_until:
            with contextlib.suppress(NotLeadingError):
                answer = self._etcd.call("lease/keepalive", {"ID": self._lease}, _RENEW_TIMEOUT_S)
                if int(answer.get("result", {}).get("TTL", 0)) > 0 and time.monotonic() < self._lead_until:
                    self._lead_until = asked_at + LEASE_S
        self._is_over.set()

    def require_lead(self) -> None:
        if self._is_over.is_set() or time.monotonic() >= self._lead_until:
            raise NotLeadingError(f"this replica no longer leads: {self._cause}")

    def close(self) -> None:
        """Resign, so that a successor needn't wait."""
        self._is_over.set()
        with contextlib.suppress(NotLeadingError):
            self._etcd.call("lease/revoke", {"ID": self._lease}, _RENEW_TIMEOUT_S)

    def load(self) -> dict[str, str]:
        with self._lock:
            version = int(self._read("schema").get("", SCHEMA_VERSION))
            if version > SCHEMA_VERSION:
                message = (
                    f"the state in etcd has the schema {version}, and this wanloom knows {SCHEMA_VERSION}; upgrade it"
                )
                raise InputError(Problem("newer-format", message))
            self._write([self._put("schema", str(SCHEMA_VERSION))])
            pieces_by_key: dict[str, list[str]] = {}
            for name, piece in self._read("state/").items():
                pieces_by_key.setdefault(name.rpartition("#")[0], []).append(piece)
            self._piece_counts = {key: len(pieces) for key, pieces in pieces_by_key.items()}
            values = {key: "".join(pieces) for key, pieces in pieces_by_key.items()}
            pending = self._read("pending/")
            changes = json.loads("".join(pending.values())) if pending.pop("whole", None) else {}
            self._finish(changes)
            return {key: value for key, value in {**values, **changes}.items() if value is not None}

    def commit(self, changes: Changes) -> None:
        with self._lock:
            if len(batches := self._batches(self._operations(changes))) > 1:
                text = json.dumps(changes)
                for start in range(0, len(text), _PIECE):
                    self._write([self._put(f"pending/{start:012}", text[start : start + _PIECE])])
                self._write([self._put("pending/whole", "yes")])
                self._finish(changes)
            elif batches:
                self._write(batches[0])
                self._count_pieces(changes)

    def _finish(self, changes: Changes) -> None:
        for batch in self._batches(self._operations(changes)):
            self._write(batch)
        self._count_pieces(changes)
        self._write([{"request_delete_range": self._range("pending/")}])

    def _operations(self, changes: Changes) -> list[Any]:
        operations: list[Any] = []
        for key, value in changes.items():
            pieces = _pieces(value)
            operations += (self._put(f"state/{key}#{index:06}", piece) for index, piece in enumerate(pieces))
            stale = range(len(pieces), self._piece_counts.get(key, 0))
            operations += (
                {"request_delete_range": {"key": self._etcd.key(f"state/{key}#{n:06}")}} for n in stale[::-1]
            )
        return operations

    def _count_pieces(self, changes: Changes) -> None:
        for key, value in changes.items():
            self._piece_counts[key] = len(_pieces(value))
            if value is None:
                del self._piece_counts[key]

    def _batches(self, operations: list[Any]) -> list[list[Any]]:
        batches: list[list[Any]] = []
        size = 0
        for operation in operations:
            size += (own := len(operation.get("request_put", {}).get("value", "")))
            if not batches or len(batches[-1]) == _MOST_OPERATIONS or size > 4 * _PIECE:
                batches.append([])
                size = own
            batches[-1].append(operation)
        return batches

    def _put(self, name: str, value: str) -> Any:
        return {"request_put": {"key": self._etcd.key(name), "value": _encoded(value)}}

    def _range(self, prefix: str) -> dict[str, str]:
        return {"key": self._etcd.key(prefix), "range_end": self._etcd.key(prefix[:-1] + chr(ord(prefix[-1]) + 1))}

    def _read(self, prefix: str) -> dict[str, str]:
        """By the rest of their keys, in order."""
        found, request = {}, {**self._range(prefix), "limit": _PAGE}
        while True:
            answer = self._etcd.call("kv/range", request)
            for each in answer.get("kvs", []):
                found[(key := _decoded(each["key"])).removeprefix(self._etcd.prefix + prefix)] = _decoded(
                    each.get("value", "")
                )
                request["key"] = _encoded(key + "\0")
            if not answer.get("more"):
                return found

    def _write(self, operations: list[Any]) -> None:
        """After any failure, what etcd holds is unknown here, so the lead is given up."""
        still_leads = {"key": self._etcd.key("leader"), "target": "CREATE", "create_revision": self.term}
        try:
            self.require_lead()
            if not self._etcd.call("kv/txn", {"compare": [still_leads], "success": operations}).get("succeeded"):
                raise NotLeadingError("another replica leads")
        except NotLeadingError as error:
            self._cause = self._cause if self._is_over.is_set() else str(error)
            self._is_over.set()
            raise


def _pieces(value: str | None) -> list[str]:
    return [] if value is None else [value[start : start + _PIECE] for start in range(0, len(value) or 1, _PIECE)]
