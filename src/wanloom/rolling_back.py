"""`rollback`: return an inventory's switches to a bundle that they held before."""

import tempfile
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from wanloom.api import compile_bundle
from wanloom.compiler.transition import first_clash
from wanloom.errors import InputError, Problem, counted
from wanloom.formats.disk.scratch import scratch_folder
from wanloom.operate import apply
from wanloom.progress import Progress, silent
from wanloom.runtime.results import Applied
from wanloom.runtime.switches.bundle_copies import BUNDLES
from wanloom.runtime.switches.inventory_file import read_inventory
from wanloom.runtime.updating.bundle_history import read_history
from wanloom.runtime.updating.state_folder import StateFolder


@dataclass(frozen=True)
class EarlierBundle:
    """The copy of a bundle that the switches have held, and when it came into force, if that is known."""

    folder: Path
    since: datetime | None


def bundle_history(inventory: str | Path) -> list[EarlierBundle]:
    """The bundle that an inventory's switches hold, and then up to ten before it, latest first."""
    return _history_in(StateFolder(read_inventory(inventory).state))


def _history_in(record: StateFolder) -> list[EarlierBundle]:
    held = read_history(record.folder, record.current.name if record.current else None)
    return [EarlierBundle(record.folder / BUNDLES / each.name, each.since) for each in held if record.current]


def rollback(
    inventory: str | Path,
    to: int = 1,
    *,
    dry_run: bool = False,
    allow_overload: bool = False,
    allow_ended: bool = False,
    progress: Progress = silent,
) -> Applied:
    """Change over, as `apply` does, to the plan of the bundle at that place in `bundle_history`.

    Where its labels or ids have come to mean something else since, it is compiled anew around those in use.
    """
    record = StateFolder(read_inventory(inventory).state)
    history = _history_in(record)
    if not 1 <= to < len(history):
        there = f"{record.folder} has {counted(max(len(history) - 1, 0), 'earlier bundle')}"
        raise InputError(Problem("bad-value", f"there is no bundle {to} to return to; {there}"))
    held, wanted = (record.read_bundle(history[place].folder) for place in (0, to))
    wanted.require_sound_plan()
    folder = wanted.folder
    with scratch_folder(Path(tempfile.gettempdir())) as scratch:
        if record.next and record.read_bundle(record.next).plan == wanted.plan:
            folder = record.next  # This very rollback was cut short.
        elif first_clash(held, wanted):
            scratch.chmod(0o700)
            own = None if wanted.manifest.settings.misfit_with(held.manifest.settings) else wanted.manifest.settings
            folder = compile_bundle(wanted.stored_plan, scratch / "bundle", settings=own, previous=held.folder).folder
        return apply(
            folder,
            inventory,
            dry_run=dry_run,
            confirm_assigned=True,  # They were, when it was first applied.
            allow_overload=allow_overload,
            allow_ended=allow_ended,
            progress=progress,
        )
