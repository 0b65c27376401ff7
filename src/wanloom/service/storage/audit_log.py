"""The audit log: who changed what, and when. An entry is stored in one commit with its change."""

import contextlib
import json
import threading
from collections import deque
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from typing import Any

from wanloom.service.storage.records import AUDIT
from wanloom.service.storage.store import Changes, Store

MOST_ENTRIES = 100_000
Entry = dict[str, Any]


class AuditedStore:
    """A store that adds the audit log's entries to its commits. The oldest go once there are MOST_ENTRIES."""

    def __init__(self, store: Store) -> None:
        self.term = store.term
        self._store = store
        self._lock = threading.Lock()
        self._texts = deque[str]()
        self._next = 1
        self._waiting: list[Entry] = []
        self._own = threading.local()

    def load(self) -> dict[str, str]:
        """All records but the log's, which it keeps."""
        stored = self._store.load()
        keys = sorted(key for key in stored if key.startswith(AUDIT))
        self._texts = deque(map(stored.pop, keys))
        self._next = int(keys[-1].removeprefix(AUDIT)) + 1 if keys else 1
        return stored

    def require_lead(self) -> None:
        self._store.require_lead()

    @contextlib.contextmanager
    def recording(self, who: str, action: str, subject: str, **more: object) -> Iterator[None]:
        """Enter the first change that this thread stores meanwhile, if it stores any."""
        self._own.entry = {"who": who, "action": action, "subject": subject, **more}
        try:
            yield
        finally:
            self._own.entry = None

    def note(self, who: str, action: str, subject: str, **more: object) -> None:
        """Enter a change that is in force whether or not it can be stored. The entry goes with the next commit."""
        self._waiting.append({"at": _now(), "who": who, "action": action, "subject": subject, **more})

    def commit(self, changes: Changes) -> None:
        own = getattr(self._own, "entry", None) if changes else None
        if not own and not self._waiting:
            self._store.commit(changes)
            return
        with self._lock:
            noted = self._waiting[:]
            entries = enumerate([*noted, *([{"at": _now(), **own}] if own else [])], self._next)
            texts = {_key(number): json.dumps({"number": number, **entry}) for number, entry in entries}
            first, surplus = self._next - len(self._texts), len(self._texts) + len(texts) - MOST_ENTRIES
            old: Mapping[str, None] = dict.fromkeys(map(_key, range(first, first + min(surplus, len(self._texts)))))
            self._store.commit({**changes, **texts, **old})
            del self._waiting[: len(noted)]
            self._own.entry, self._next = None, self._next + len(texts)
            self._texts += texts.values()
            for _ in old:
                self._texts.popleft()

    def entries(self, after: int) -> Iterator[Entry]:
        """The stored entries with a higher number, oldest first."""
        with self._lock:
            texts = list(self._texts)[max(after + 1 - (self._next - len(self._texts)), 0) :]
        return map(json.loads, texts)


def _key(number: int) -> str:
    return f"{AUDIT}{number:015}"


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds")
