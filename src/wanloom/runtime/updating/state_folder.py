"""The folder in which wanloom notes what it has put on an inventory's switches, and how far an update has come.

state.json        which bundle they hold, any overlay, and during an update the next one and the traffic in between
history.json      the ten that they held before
bundles/NAME/     a copy of each, as a user's own folder may be compiled over, with the digests of its files

Format 2 of state.json adds the overlay, the quarantine, and a pair's switch and share. With none of those, it is still
written as format 1, which an earlier wanloom can read.
"""

import contextlib
import os
from collections.abc import Iterator, Sequence, Set
from pathlib import Path
from typing import Final, Literal, Self

from pydantic import Field, model_validator

from wanloom.compiler.bundle import Bundle, read_bundle
from wanloom.compiler.transition import Layer, Sending
from wanloom.errors import CheckError, InputError
from wanloom.formats.disk.output import write_file
from wanloom.formats.disk.text import file_error
from wanloom.formats.documents.json_document import JsonDocument
from wanloom.formats.json_layout import format_json
from wanloom.model.network import Tunnel
from wanloom.model.plan import PairKey, Plan
from wanloom.model.record import Name, Record, is_unset
from wanloom.model.updated_pairs import Flows, UpdatedPair
from wanloom.runtime.switches.bundle_copies import BUNDLES, keep_copy, locked, remove_copies, require_intact
from wanloom.runtime.switches.deployment import Deployment
from wanloom.runtime.switches.overlay import DeployedOverlay, NotedOverlay
from wanloom.runtime.updating.bundle_history import note_in_history

STATE_FORMAT: Final = 2
STATE_FILE = "state.json"


class _Way(Record):
    tunnel: Tunnel
    bps: float
    limit_bps: float | None = None
    is_demoted: bool


class _Pair(Record):
    updated: tuple[PairKey | None, PairKey | None] = Field(validation_alias="course", serialization_alias="course")
    switch: str | None = Field(default=None, exclude_if=is_unset)
    """Left out if it has the name of the pair's source."""
    side: Literal[0, 1]
    bandwidth_bps: float
    ways: tuple[_Way, ...]
    fallback: Tunnel | None = None
    share_bps: float | None = Field(default=None, exclude_if=is_unset)


class _Layer(Record):
    number: int
    pairs: tuple[_Pair, ...]


class _State(Record):
    format: Literal[1, 2] = 1
    current: str | None = None
    next: str | None = None
    layers: tuple[_Layer, ...] = ()
    overlay: NotedOverlay | None = Field(default=None, exclude_if=is_unset)
    quarantined: tuple[Name, ...] = Field(default=(), exclude_if=is_unset)

    def in_its_format(self) -> "_State":
        pairs = (pair for layer in self.layers for pair in layer.pairs)
        is_new = self.overlay or self.quarantined or any(pair.switch or pair.share_bps for pair in pairs)
        return self.model_copy(update={"format": 2 if is_new else 1})

    @model_validator(mode="after")
    def _check_update(self) -> Self:
        if bool(self.next) != bool(self.layers) or (self.next and not self.current):
            raise ValueError("an update needs its two bundles and its layers")
        return self


class StateFolder:
    """The record on disk of the bundle that an inventory's switches hold, and of any unfinished update.

    With `keeps_history`, it also has the bundles that they held before.
    """

    def __init__(self, folder: Path, *, keeps_history: bool = True) -> None:
        self.folder = folder
        self._keeps_history = keeps_history
        self._state = _State()
        self._noted: Sequence[Layer] = ()
        self._overlay_version = 0
        self.reread()

    def reread(self) -> None:
        self._state, self._noted = _State(), ()
        if os.path.lexists(path := self.folder / STATE_FILE):
            with self._reporting_damage():
                document = JsonDocument(path)
                document.require_format("state of an inventory", STATE_FORMAT)
                self._state = document.validated(_State)
        self._overlay_version = self.overlay.version if self.overlay else self._overlay_version

    def read_bundle(self, folder: Path) -> Bundle:
        """Read a bundle.

        If it is one of the copies here, it must be as it was written: switches would lose the rules that it lost.
        """
        if folder.resolve().parent != (self.folder / BUNDLES).resolve():
            return read_bundle(folder)
        with self._reporting_damage():
            require_intact(folder)
            return read_bundle(folder)

    @contextlib.contextmanager
    def _reporting_damage(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            if "upgrade wanloom" in str(error):
                raise
            mend = (
                "the note of what the switches hold is damaged. Restore this folder, or remove its "
                f"{STATE_FILE} and apply the bundle that they hold; "
                "with an overlay or during an update, that takes --overwrite"
            )
            raise InputError(error.problems[0], *file_error(self.folder, None, "damaged", mend).problems) from None

    @property
    def current(self) -> Path | None:
        """The copy of the bundle that the switches hold, or held before an unfinished update."""
        return self._copy(self._state.current)

    @property
    def next(self) -> Path | None:
        return self._copy(self._state.next)

    def layers(self, old: Plan, new: Plan) -> list[Layer]:
        """The traffic of the unfinished update between these plans."""

        def updated(pair: _Pair) -> UpdatedPair:
            return UpdatedPair(*pair.updated, pair.switch or _source(old, new, *pair.updated))

        return [
            Layer(each.number, {updated(pair): _sending(pair) for pair in each.pairs}) for each in self._state.layers
        ]

    @property
    def overlay(self) -> NotedOverlay | None:
        """The overlay on the current bundle whose rules the switches may hold."""
        return self._state.overlay

    def overlay_on(self, deployment: Deployment) -> DeployedOverlay | None:
        """That overlay with its rules, for a deployment of the current bundle."""
        with self._reporting_damage():
            try:
                return DeployedOverlay.from_note(deployment, self.overlay) if self.overlay else None
            except (LookupError, ValueError, CheckError):
                raise file_error(
                    self.folder / STATE_FILE, None, "damaged", "its overlay doesn't fit its bundle"
                ) from None

    def next_overlay_version(self) -> int:
        return self._overlay_version + 1

    def note_overlay(self, noted: NotedOverlay | None) -> None:
        if noted != self.overlay:
            self._save(self._state.model_copy(update={"overlay": noted}))
        self._overlay_version = noted.version if noted else self._overlay_version

    @property
    def quarantined(self) -> frozenset[str]:
        """The switches that were dead during a change of rules, and may still have the earlier ones."""
        return frozenset(self._state.quarantined)

    def note_quarantined(self, switches: Set[str]) -> None:
        if switches != self.quarantined:
            self._save(self._state.model_copy(update={"quarantined": tuple(sorted(switches))}))

    def _copy(self, name: str | None) -> Path | None:
        return self.folder / BUNDLES / Path(name).name if name else None

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        mend = "An agent takes up a new plan in its bundle's folder on SIGHUP"
        with locked(self.folder, "another wanloom is writing to these switches", mend):
            self.reread()
            yield

    def note_holding(self, bundle: Bundle) -> None:
        name = self._keep(bundle)
        quarantined = tuple(each for each in self._state.quarantined if each in bundle.plan.network.switch_by_name)
        overlay = self.overlay if name == self._state.current else None
        self._save(_State(current=name, overlay=overlay, quarantined=quarantined))

    def note_update(self, old: Bundle, new: Bundle, layers: Sequence[Layer]) -> None:
        if layers != self._noted:
            names = (self._state.current, self._state.next) if self._noted else (self._keep(old), self._keep(new))
            stored = tuple(_stored(layer, old.plan, new.plan) for layer in layers)
            self._save(_State(current=names[0], next=names[1], layers=stored, quarantined=self._state.quarantined))
            self._noted = layers

    def _keep(self, bundle: Bundle) -> str:
        return keep_copy(self.folder, bundle)

    def write_state(self, text: str, bundles: set[str]) -> None:
        """Write state.json. `bundles` are the names of the copies that it refers to."""
        write_file(self.folder / STATE_FILE, text)

    def _save(self, state: _State) -> None:
        if (state := state.in_its_format()) != self._state:
            self.write_state(format_json(state.model_dump(mode="json")), set(filter(None, (state.current, state.next))))
        before, self._state, self._noted = self._state.current, state, ()
        earlier = note_in_history(self.folder, before, state.current) if self._keeps_history else []
        remove_copies(self.folder, but=(state.current, state.next, *earlier))


def _source(old: Plan, new: Plan, before: PairKey | None, after: PairKey | None) -> str:
    return old.pair_by_key[before].src if before else new.pair_by_key[after].src if after else ""


def _stored(layer: Layer, old: Plan, new: Plan) -> _Layer:
    def pair(updated: UpdatedPair, side: int, flows: Flows) -> _Pair:
        ways = tuple(
            _Way(
                tunnel=tunnel, bps=bps, limit_bps=flows.limit_by_tunnel.get(tunnel), is_demoted=tunnel in flows.demoted
            )
            for tunnel, bps in flows.bps_by_tunnel.items()
        )
        return _Pair(
            updated=(updated.old, updated.new),
            switch=None if updated.switch == _source(old, new, updated.old, updated.new) else updated.switch,
            side=1 if side else 0,
            bandwidth_bps=flows.bandwidth_bps,
            ways=ways,
            fallback=flows.fallback,
            share_bps=flows.share_bps,
        )

    return _Layer(
        number=layer.number, pairs=tuple(pair(updated, s.side, s.flows) for updated, s in layer.pairs.items())
    )


def _sending(pair: _Pair) -> Sending:
    limits = {way.tunnel: way.limit_bps for way in pair.ways if way.limit_bps is not None}
    demoted = frozenset(way.tunnel for way in pair.ways if way.is_demoted)
    rates = {way.tunnel: way.bps for way in pair.ways}
    return Sending(pair.side, Flows(pair.bandwidth_bps, rates, limits, pair.fallback, demoted, pair.share_bps))
