"""Running a plan on a live network. What talks to switches is imported where it is used, as it is slow to load."""

import contextlib
import logging
import queue
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Final

from wanloom.compiler.bundle import read_bundle
from wanloom.compiler.compilation import completed
from wanloom.errors import CheckError, InputError, Problem, WanloomError
from wanloom.formats.inventory_file import read_inventory
from wanloom.model.audit import require_sound
from wanloom.model.plan import Plan
from wanloom.model.traffic import courses, traffic_of
from wanloom.planner.updates import describe_overload, stages_between
from wanloom.progress import Progress, silent
from wanloom.runtime.results import AgentStatus, Applied, Event

if TYPE_CHECKING:
    from wanloom.runtime.deployment import Deployment
    from wanloom.runtime.watch import Watch

UPDATE_FORMAT: Final = 1


@dataclass(frozen=True)
class Update:
    """Each of `stages` lists its traffic: the "demand", "pair", "sites", "links" and "bps" of each tunnel in use.

    `overload` is the most by which a link may be overloaded on the way, as a share of its capacity. With
    `background_overload`, only background traffic suffers. `warning` says either in words.
    """

    stages: tuple[tuple[dict[str, Any], ...], ...]
    overload: float
    background_overload: float
    warning: str | None

    @property
    def steps(self) -> int:
        return len(self.stages) - 1

    def to_json(self) -> dict[str, Any]:
        figures = {"steps": self.steps, "overload": self.overload, "background_overload": self.background_overload}
        return {"format": UPDATE_FORMAT, **figures, "stages": [{"traffic": list(stage)} for stage in self.stages]}


def update(old: Plan, new: Plan, *, max_steps: int | None = None, allow_overload: bool = False) -> Update:
    """The fewest steps from one plan's normal traffic to another's, such that switches may take each in any order.

    Raises CheckError if no sequence of up to `max_steps` overloads nothing. With `allow_overload`, it gives the
    one that overloads least instead.
    """
    _require_steps(max_steps)
    for plan in (old, new):
        require_sound(plan)
    old, new = completed(old), completed(new)
    pairs = courses(old, new)
    before = traffic_of(old, {course: course.old for course in pairs}, frozenset())
    after = traffic_of(new, {course: course.new for course in pairs}, frozenset())
    found = stages_between(old, new, before, after, most_steps=max_steps)
    if found.overload.share and not allow_overload:
        raise CheckError(f"{describe_overload(found)} To take that, add --allow-overload.")
    stages = tuple(
        tuple(
            {**(course.old if index == 0 and course.old else course.key)._asdict(), **tunnel.model_dump(mode="json")}
            | {"bps": int(bps) if bps == int(bps) else bps}
            for course, rates in stage.items()
            for tunnel, bps in rates.items()
        )
        for index, stage in enumerate(found.stages)
    )
    return Update(stages, found.overload.share, found.background_overload.share, describe_overload(found))


def _require_steps(max_steps: int | None) -> None:
    if max_steps is not None and not 1 <= max_steps <= 1000:
        raise InputError(Problem("bad-value", f"the most steps must be from 1 to 1000, not {max_steps}"))


def apply(
    folder: str | Path,
    inventory: str | Path,
    *,
    dry_run: bool = False,
    previous: str | Path | None = None,
    confirm_assigned: bool = False,
    allow_overload: bool = False,
    overwrite: bool = False,
    max_steps: int | None = None,
    progress: Progress = silent,
) -> Applied:
    """Make the switches of an inventory file hold a bundle, in the state that their links are in, and read it back.

    Over an older bundle, traffic moves in steps that overload no link. `previous` is that bundle, if it wasn't put
    there with this inventory. `overwrite` replaces wanloom's rules at once instead, which may lose packets.

    Raises SwitchError and CheckError. Traffic then still flows, and another call finishes the job.
    """
    from wanloom.runtime.applying import Application, Permissions
    from wanloom.runtime.fleet import Fleet
    from wanloom.runtime.record import StateFolder

    _require_steps(max_steps)
    bundle, switches = read_bundle(Path(folder)), read_inventory(inventory)
    record, may = StateFolder(switches.state), Permissions(confirm_assigned, allow_overload, overwrite, max_steps)
    with contextlib.nullcontext() if dry_run else record.locked(), Fleet(switches, may_write=not dry_run) as fleet:
        application = Application(fleet, record, bundle, Path(previous) if previous else None, may, progress)
        application.look()
        return application.preview() if dry_run else application.run()


class Agent:
    """Keeps the switches of an inventory file in the state that their links call for. Use it as a context manager.

    Entering applies the bundle first, unless the switches have had it. A link that is up again is trusted after
    `hold_s`, and later if it flaps. `on_event` is called from a thread of its own, in order.
    """

    def __init__(
        self,
        folder: str | Path,
        inventory: str | Path,
        *,
        on_event: Callable[[Event], None] | None = None,
        hold_s: float = 2,
        confirm_assigned: bool = False,
    ) -> None:
        from wanloom.runtime.fleet import Fleet
        from wanloom.runtime.record import StateFolder

        if not 0 <= hold_s <= 86400:
            raise InputError(Problem("bad-value", "a link's hold time must be from 0 to a day"))
        self._first_bundle, switches = read_bundle(Path(folder)), read_inventory(inventory)
        self._fleet, self._record = Fleet(switches, may_write=True), StateFolder(switches.state)
        self._on_event = on_event
        self._hold_s = hold_s
        self._confirm_assigned = confirm_assigned
        self._events: queue.SimpleQueue[Event | None] = queue.SimpleQueue()
        self._stack = contextlib.ExitStack()
        self._changing = threading.RLock()
        self._watch: Watch | None = None

    def __enter__(self) -> "Agent":
        from wanloom.runtime.record import name_of

        with contextlib.ExitStack() as stack:
            teller = threading.Thread(target=self._pass_events_on, daemon=True)
            teller.start()
            stack.callback(teller.join)
            stack.callback(self._events.put, None)
            stack.enter_context(self._record.locked())
            stack.enter_context(self._fleet)
            stack.callback(self._stop)
            current = self._record.current
            if current and current.name == name_of(self._first_bundle) and not self._record.next:
                self._resume(self._first_bundle.folder)
            else:
                self.move_to(self._first_bundle.folder)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        """The switches keep their rules, and go on repairing locally."""
        self._stack.close()

    @property
    def is_watching(self) -> bool:
        """Not while an update is unfinished."""
        with self._changing:
            return self._watch is not None

    def status(self) -> AgentStatus:
        with self._changing:
            if not self._watch:
                raise CheckError("the agent is not watching: it has not been entered, or an update is unfinished")
            return self._watch.status()

    def wait_until_settled(self, timeout_s: float) -> bool:
        """Whether every switch confirmed, in that time, the state for the links that are known to be down."""
        return bool((watch := self._watch) and watch.wait_until_settled(timeout_s))

    def move_to(self, folder: str | Path, *, allow_overload: bool = False) -> Applied:
        """Change over to another bundle, as `apply` does, and go on with that.

        If it raises before any traffic has moved, the agent goes on with the bundle that it had. Otherwise it is idle
        until a later call finishes or undoes the update.
        """
        from wanloom.runtime.applying import Application, Permissions

        with self._changing:
            may = Permissions(self._confirm_assigned, allow_overload)
            application = Application(self._fleet, self._record, read_bundle(Path(folder)), None, may)
            was_watching = self._watch is not None
            self._stop()
            try:
                application.look()
                applied = application.run()
            except WanloomError:
                if was_watching and self._record.current and not self._record.next:
                    self._resume(self._record.current)
                raise
            self._tell("updated", "", f"the switches hold {folder}")
            self._resume(Path(folder), application.goal)
            return applied

    def _resume(self, folder: Path, deployment: "Deployment | None" = None) -> None:
        from wanloom.runtime.deployment import Deployment
        from wanloom.runtime.watch import Watch

        deployment = deployment or Deployment(read_bundle(folder), self._fleet.inventory)
        self._watch = Watch(self._fleet, deployment, self._hold_s, self._tell)
        self._watch.start()

    def _stop(self) -> None:
        with self._changing:
            if self._watch:
                self._watch.stop()
            self._watch = None

    def _tell(self, kind: str, subject: str, message: str) -> None:
        self._events.put(Event(time.time(), kind, subject, message))

    def _pass_events_on(self) -> None:
        while event := self._events.get():
            try:
                if self._on_event:
                    self._on_event(event)
            except Exception:  # The later events must still be told.
                logging.getLogger("wanloom").exception("on_event failed")
