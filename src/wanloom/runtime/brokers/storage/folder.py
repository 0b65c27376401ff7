"""A broker's state folder, from which it carries on after a restart.

broker.json       the version of the plan in force, the name of the spare, and what is avoided
bundles/NAME/     a copy of each of the two, with only this switch's rules, its excerpt, and the digests of its files

A copy is whole before broker.json names it, and goes only once that no longer does.
"""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Final, Literal

from pydantic import Field

from wanloom.errors import InputError, quote
from wanloom.formats.disk.output import write_file
from wanloom.formats.disk.text import file_error
from wanloom.formats.documents.json_document import JsonDocument
from wanloom.formats.json_layout import format_json
from wanloom.model.record import Name, Record
from wanloom.runtime.brokers.storage.excerpt import copy_bundle, is_copy_of
from wanloom.runtime.switches.bundle_copies import BUNDLES, remove_copies

BROKER_FORMAT: Final = 1
BROKER_FILE = "broker.json"
_BundleName = Annotated[str, Field(pattern="^[0-9a-f]{16}$")]


class BrokerState(Record):
    """The contents of broker.json. `serial` is 0 until a later plan has come than the one that it was started with."""

    format: Literal[1] = BROKER_FORMAT
    switch: Name
    target: Name
    serial: int = Field(default=0, ge=0)
    plan: _BundleName
    spare: _BundleName | None = None
    avoided: tuple[Name, ...] = ()


class BrokerFolder:
    """The state folder of one switch's broker. Hold its lock while it is used."""

    def __init__(self, folder: Path, switch: str) -> None:
        self.folder, self._switch = folder, switch
        self._saved: BrokerState | None = None

    def copy(self, name: str) -> Path:
        return self.folder / BUNDLES / name

    def starting_state(self, given: Path, target: str | None) -> BrokerState:
        """The state to start in: the stored one, but with the given bundle as the plan until a later one has come."""
        self._saved = stored = self._read()
        is_same_target = stored and target in (None, stored.target)
        if stored and (stored.serial or (is_same_target and is_copy_of(self.copy(stored.plan), given))):
            if not is_same_target:
                message = f"this is the state of a switch of the target {stored.target}; give another --state"
                raise file_error(self.folder / BROKER_FILE, None, "bad-value", message)
            return stored
        name, target = copy_bundle(given, self.folder, self._switch, target or (stored.target if stored else None))
        if not stored or target != stored.target:
            return BrokerState(switch=self._switch, target=target, plan=name)
        return stored.model_copy(update={"plan": name, "spare": stored.plan if stored.spare == name else stored.spare})

    def save(self, state: BrokerState) -> None:
        if state != self._saved:
            write_file(self.folder / BROKER_FILE, format_json(state.model_dump(mode="json")))
            self._saved = state

    def remove_unused(self, *also_in_use: str | None) -> None:
        saved = (self._saved.plan, self._saved.spare) if self._saved else ()
        remove_copies(self.folder, but=(*saved, *also_in_use))

    def _read(self) -> BrokerState | None:
        if not os.path.lexists(path := self.folder / BROKER_FILE):
            return None
        with self.reporting_damage():
            document = JsonDocument(path)
            document.require_format("state of a broker", BROKER_FORMAT)
            state = document.validated(BrokerState)
        if state.switch != self._switch:
            message = f"this is the state of the broker of {quote(state.switch)}; give each broker its own --state"
            raise file_error(path, None, "bad-value", message)
        return state

    @contextlib.contextmanager
    def reporting_damage(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            if "upgrade wanloom" in str(error):
                raise
            mend = "the broker's state is damaged. Remove this folder, start the broker, and apply the plan in force"
            raise InputError(error.problems[0], *file_error(self.folder, None, "damaged", mend).problems) from None
