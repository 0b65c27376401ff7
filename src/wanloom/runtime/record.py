"""The folder in which wanloom notes what it has put on an inventory's switches, and how far an update has come.

state.json        which bundle they hold, and during an update the next one and the traffic in between
bundles/NAME/     a copy of each, as a user's own folder may be compiled over
"""

import contextlib
import fcntl
import hashlib
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Final, Literal

from wanloom.compiler.bundle import Bundle
from wanloom.compiler.compilation import MANIFEST_FILE, PLAN_FILE
from wanloom.compiler.transition import Layer, Sending
from wanloom.errors import SwitchError
from wanloom.formats.json_document import JsonDocument
from wanloom.formats.output import reporting_write_errors, write_file
from wanloom.formats.plan_file import format_json
from wanloom.model.network import Tunnel
from wanloom.model.record import Record
from wanloom.model.traffic import Course, Flows

STATE_FORMAT: Final = 1
STATE_FILE, BUNDLES = "state.json", "bundles"


class _Way(Record):
    tunnel: Tunnel
    bps: float
    limit_bps: float | None = None
    is_demoted: bool


class _Pair(Record):
    course: Course
    side: Literal[0, 1]
    bandwidth_bps: float
    ways: tuple[_Way, ...]
    fallback: Tunnel | None = None


class _Layer(Record):
    number: int
    pairs: tuple[_Pair, ...]


class _State(Record):
    format: Literal[1] = STATE_FORMAT
    current: str | None = None
    next: str | None = None
    layers: tuple[_Layer, ...] = ()


def name_of(bundle: Bundle) -> str:
    """The same for every bundle with the same plan and numbers."""
    texts = (bundle.plan.model_dump_json(), bundle.manifest.model_dump_json())
    return hashlib.sha256("".join(texts).encode()).hexdigest()[:16]


class StateFolder:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._state = _State()
        self._noted: Sequence[Layer] = ()
        self.reread()

    def reread(self) -> None:
        self._state, self._noted = _State(), ()
        if (self.folder / STATE_FILE).exists():
            document = JsonDocument(self.folder / STATE_FILE)
            document.require_format("state of an inventory", STATE_FORMAT)
            self._state = document.validated(_State)

    @property
    def current(self) -> Path | None:
        """The copy of the bundle that the switches hold, or held before an unfinished update."""
        return self._copy(self._state.current)

    @property
    def next(self) -> Path | None:
        return self._copy(self._state.next)

    @property
    def layers(self) -> list[Layer]:
        return [
            Layer(layer.number, {pair.course: _sending(pair) for pair in layer.pairs}) for layer in self._state.layers
        ]

    def _copy(self, name: str | None) -> Path | None:
        return self.folder / BUNDLES / Path(name).name if name else None

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Two that write to the same switches would undo each other's work."""
        with reporting_write_errors(self.folder):
            self.folder.mkdir(parents=True, exist_ok=True)
            lock = (self.folder / "lock").open("a")
        with lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise SwitchError(
                    f"another wanloom is writing to these switches, and holds {lock.name}. "
                    "An agent takes up a new plan in its bundle's folder on SIGHUP"
                ) from None
            self.reread()
            yield

    def note_holding(self, bundle: Bundle) -> None:
        self._save(_State(current=self._keep(bundle)))

    def note_update(self, old: Bundle, new: Bundle, layers: Sequence[Layer]) -> None:
        if layers != self._noted:
            names = (self._state.current, self._state.next) if self._noted else (self._keep(old), self._keep(new))
            self._save(_State(current=names[0], next=names[1], layers=tuple(map(_stored, layers))))
            self._noted = layers

    def _keep(self, bundle: Bundle) -> str:
        name = name_of(bundle)
        copy, scratch = self.folder / BUNDLES / name, self.folder / BUNDLES / ".new"
        with reporting_write_errors(copy):
            if not copy.exists():
                shutil.rmtree(scratch, ignore_errors=True)
                for file in bundle.manifest.files:
                    if "/" in file or file in (PLAN_FILE, MANIFEST_FILE):
                        (scratch / file).parent.mkdir(parents=True, exist_ok=True)
                        with contextlib.suppress(FileNotFoundError):  # Only those of the targets in use must be there.
                            shutil.copy(bundle.folder / file, scratch / file)
                scratch.rename(copy)
        return name

    def write_state(self, text: str, bundles: set[str]) -> None:
        """`bundles` are the names of the copies that it refers to."""
        write_file(self.folder / STATE_FILE, text)

    def _save(self, state: _State) -> None:
        if state != self._state:
            self.write_state(format_json(state.model_dump(mode="json")), set(filter(None, (state.current, state.next))))
        self._state, self._noted = state, ()
        for copy in (self.folder / BUNDLES).glob("[0-9a-f]" * 16):
            if copy.name not in (state.current, state.next):
                shutil.rmtree(copy, ignore_errors=True)


def _stored(layer: Layer) -> _Layer:
    def pair(course: Course, side: int, flows: Flows) -> _Pair:
        ways = tuple(
            _Way(
                tunnel=tunnel, bps=bps, limit_bps=flows.limit_by_tunnel.get(tunnel), is_demoted=tunnel in flows.demoted
            )
            for tunnel, bps in flows.bps_by_tunnel.items()
        )
        return _Pair(
            course=course, side=1 if side else 0, bandwidth_bps=flows.bandwidth_bps, ways=ways, fallback=flows.fallback
        )

    return _Layer(number=layer.number, pairs=tuple(pair(course, s.side, s.flows) for course, s in layer.pairs.items()))


def _sending(pair: _Pair) -> Sending:
    limits = {way.tunnel: way.limit_bps for way in pair.ways if way.limit_bps is not None}
    demoted = frozenset(way.tunnel for way in pair.ways if way.is_demoted)
    return Sending(
        pair.side, Flows(pair.bandwidth_bps, {way.tunnel: way.bps for way in pair.ways}, limits, pair.fallback, demoted)
    )
