"""The bundles that an inventory's switches have held, as history.json in its state folder lists them."""

import contextlib
import os
from datetime import UTC, datetime
from pathlib import Path
from typing import Final, Literal

from pydantic import Field

from wanloom.errors import InputError
from wanloom.formats.disk.output import write_file
from wanloom.formats.documents.json_document import JsonDocument
from wanloom.formats.json_layout import format_json
from wanloom.model.record import Moment, Record
from wanloom.runtime.switches.bundle_copies import BUNDLES

EARLIER_BUNDLES: Final = 10
HISTORY_FILE = "history.json"


class HeldBundle(Record):
    """A bundle's name in the state folder, and when it came into force, if that is known."""

    name: str = Field(pattern="^[0-9a-f]{16}$")
    since: Moment | None = None


class _History(Record):
    format: Literal[1] = 1
    bundles: tuple[HeldBundle, ...] = ()


def read_history(folder: Path, current: str | None) -> list[HeldBundle]:
    """The `current` bundle, and then those before it that are still there, latest first. Raises InputError."""
    listed: tuple[HeldBundle, ...] = ()
    if os.path.lexists(path := folder / HISTORY_FILE):
        document = JsonDocument(path)
        document.require_format("history of an inventory", 1)
        listed = document.validated(_History).bundles
    first = [next((each for each in listed if each.name == current), _undated(current))] if current else []
    return first + [each for each in listed if each.name != current and (folder / BUNDLES / each.name).is_dir()]


def note_in_history(folder: Path, before: str | None, current: str | None) -> list[str]:
    """Note that `current` has followed `before`, if it has, and give the names to keep.

    A damaged history is begun anew, as it must not hold up a change.
    """
    known = [_undated(before)] if before else []
    with contextlib.suppress(InputError):
        known = read_history(folder, before)
    if current and current != before:
        newest = _undated(current).model_copy(update={"since": datetime.now(UTC).replace(microsecond=0)})
        known = [newest, *(each for each in known if each.name != current)][: EARLIER_BUNDLES + 1]
        write_file(folder / HISTORY_FILE, format_json(_History(bundles=tuple(known)).model_dump(mode="json")))
    return [each.name for each in known]


def _undated(name: str) -> HeldBundle:
    return HeldBundle.model_construct(name=name, since=None)
