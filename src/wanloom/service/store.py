"""Where the service keeps what it must not lose: texts by key."""

import contextlib
import sqlite3
import threading
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Final, Protocol

from wanloom.errors import WanloomError
from wanloom.formats.text import file_error

SCHEMA_VERSION: Final = 1
Changes = Mapping[str, str | None]
"""None removes a key."""


class StorageError(WanloomError):
    """A change could not be stored, and did not happen."""


class NotLeadingError(WanloomError):
    """This replica may not act. If a change was on its way, only the next leader knows whether it happened."""


class Store(Protocol):
    term: int | None
    """Where replicas take turns, a number that is higher for each."""

    def load(self) -> dict[str, str]: ...

    def commit(self, changes: Changes) -> None:
        """All or nothing, and durable on return. Threads may share it."""

    def require_lead(self) -> None:
        """Raises NotLeadingError."""


class SqliteStore:
    term: int | None = None

    def __init__(self, path: Path) -> None:
        self._path = path
        self._lock = threading.Lock()
        with self._reporting():
            self._database = sqlite3.connect(path, check_same_thread=False, isolation_level=None)
            (version,) = self._database.execute("PRAGMA user_version").fetchone()
            if version > SCHEMA_VERSION:
                message = f"this state has the schema {version}, and this wanloom knows {SCHEMA_VERSION}; upgrade it"
                raise file_error(path, None, "newer-format", message)
            self._database.execute("PRAGMA journal_mode = WAL")
            self._database.execute("PRAGMA synchronous = FULL")
            if not version:
                table = "CREATE TABLE state (key TEXT PRIMARY KEY, value TEXT NOT NULL)"
                self._database.executescript(f"BEGIN; {table}; PRAGMA user_version = {SCHEMA_VERSION}; COMMIT")

    def load(self) -> dict[str, str]:
        with self._lock, self._reporting():
            return dict(self._database.execute("SELECT key, value FROM state"))

    def commit(self, changes: Changes) -> None:
        with self._lock, self._reporting():
            try:
                if len(changes) > 1:
                    self._database.execute("BEGIN IMMEDIATE")
                for key, value in changes.items():
                    if value is None:
                        self._database.execute("DELETE FROM state WHERE key = ?", [key])
                    else:
                        self._database.execute("INSERT OR REPLACE INTO state VALUES (?, ?)", [key, value])
                self._database.commit()
            finally:
                if self._database.in_transaction:
                    self._database.execute("ROLLBACK")

    def require_lead(self) -> None:
        """It has no rival: the state folder is locked."""

    def close(self) -> None:
        with self._lock:
            self._database.close()

    @contextlib.contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            raise StorageError(f"{self._path}: {error}") from None
