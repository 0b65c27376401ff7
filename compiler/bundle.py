"""A bundle on disk, and the writes that bring its switches to a state."""

import unicodedata
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path

from wanloom.compiler.compilation import MANIFEST_FILE, PLAN_FILE, VERIFICATION_FILE, completed
from wanloom.compiler.lowering import Earlier, lower
from wanloom.compiler.manifest import BUNDLE_FORMAT, Manifest
from wanloom.compiler.program import SwitchProgram, SwitchState
from wanloom.compiler.rule_files import RuleFiles
from wanloom.compiler.rule_model import Clear, Rule, RuleModel
from wanloom.compiler.states import SwitchStates
from wanloom.compiler.target_registry import target_named
from wanloom.compiler.unclaimed import with_unclaimed, without_unclaimed
from wanloom.compiler.writes import blind_writes
from wanloom.errors import CheckError, InputError
from wanloom.formats.disk.output import replace_files
from wanloom.formats.disk.scratch import recover
from wanloom.formats.disk.text import file_error
from wanloom.formats.documents.json_document import JsonDocument
from wanloom.formats.plan_file import read_plan
from wanloom.model.checks.audit import audit, failed_check
from wanloom.model.checks.problems import unknown
from wanloom.model.plan import NORMAL, PairKey, Plan

_STATES_KEPT = 1024
Round = dict[str, list[str]]
"""One round of writes, by switch. Its switches may be written in any order."""


@dataclass(frozen=True)
class Bundle:
    """A compiled plan as read from its folder, with its manifest.

    `plan` has the pairs of the manifest's `unclaimed` traffic too. `plan_faults` are the findings of the plan's
    audit. A bundle that has any can't be used.
    """

    folder: Path
    manifest: Manifest
    plan: Plan
    plan_faults: tuple[str, ...]

    def require_sound_plan(self) -> None:
        if self.plan_faults:
            raise failed_check(self.plan_faults)

    @property
    def stored_plan(self) -> Plan:
        """The plan as plan.json has it, which is what users are shown."""
        return self.plan if self.plan_faults else without_unclaimed(self.plan, self.manifest.unclaimed)

    @property
    def as_earlier(self) -> Earlier:
        return Earlier(self.plan, self.manifest.sites)

    @cached_property
    def programs(self) -> dict[str, SwitchProgram]:
        """The program of each switch, with the numbers of the manifest."""
        return self.programs_of(self.plan)

    def programs_of(self, plan: Plan) -> dict[str, SwitchProgram]:
        """The programs of its plan, or of that with an overlay, as a bundle of its format has them."""
        lowered = lower(plan, self.manifest.settings, self.as_earlier, has_brokers=self.manifest.format > 1)
        return {each.site.name: each for each in lowered}

    @property
    def has_broker_rules(self) -> bool:
        """Whether brokers can run it, on those of its targets that have brokers."""
        return self.manifest.format > 1 and any(target_named(name).has_brokers for name in self.manifest.targets)

    def known_links(self, links: Iterable[str]) -> frozenset[str]:
        """The links and homes that are down when these sites, switches, homes and links are. Raises InputError."""
        names, known = [unicodedata.normalize("NFC", name) for name in links], self.plan.network.parts_by_name
        if strangers := [name for name in names if name not in known]:
            kind = "link, home, switch or site" if self.plan.format == 2 else "link"
            raise InputError(*(unknown(kind, name, known, "the state names", ()) for name in strangers))
        return self.plan.network.parts_of(names)

    def site_folders(self, target: str) -> dict[str, Path]:
        if target not in self.manifest.targets:
            raise file_error(
                self.folder, None, "missing", f"the bundle has no target {target}; compile with --target {target}"
            )
        return {site.name: self.folder / target / site.folder for site in self.manifest.sites}

    def site_files(self, target: str) -> dict[str, RuleFiles]:
        folders, settings = self.site_folders(target), self.manifest.settings
        return {site: target_named(target).rule_files(folder, settings) for site, folder in folders.items()}

    def rule_model(self, target: str, site: str) -> RuleModel:
        return target_named(target).rule_model(site, self.manifest.settings)


def is_bundle(folder: Path) -> bool:
    recover(folder)
    return (folder / MANIFEST_FILE).is_file()


def read_manifest(folder: Path) -> Manifest:
    if not is_bundle(folder):
        message = f"this is no bundle, as it has no {MANIFEST_FILE}; make one with wanloom compile PLAN -o DIR"
        raise file_error(folder, None, "missing", message)
    document = JsonDocument(folder / MANIFEST_FILE)
    document.require_format("bundle", BUNDLE_FORMAT)
    return document.validated(Manifest)


def read_bundle(folder: Path) -> Bundle:
    manifest, plan = read_manifest(folder), read_plan(folder / PLAN_FILE)
    faults = audit(plan).faults
    if not faults and [site.name for site in manifest.sites] != list(plan.network.switch_by_name):
        faults = ("its sites are not those of the manifest; compile it again",)
    return Bundle(folder, manifest, plan if faults else with_unclaimed(completed(plan), manifest.unclaimed), faults)


def replaceable_files(folder: Path) -> set[str]:
    """The files that wanloom wrote into a folder earlier: a bundle's, or a plan on its own."""
    try:
        return {*read_manifest(folder).files, VERIFICATION_FILE}
    except InputError:
        pass
    try:
        read_plan(folder / PLAN_FILE)
    except InputError:
        return set()
    return {PLAN_FILE}


def write_bundle(folder: Path, text_by_name: Mapping[str, str]) -> None:
    replace_files(folder, text_by_name, sorted(replaceable_files(folder)))


def stored_pointer(stored: Mapping[int, Sequence[Rule]], table: int) -> Sequence[Rule]:
    """The stored write that makes a table active. A switch has none for a table that doesn't concern it."""
    return stored.get(table) or stored.get(NORMAL, ())


class Rules:
    """The writes that bring a bundle's switches to a state of failed links and homes, on one target.

    With `stored_pointers`, a table is made active by the write that the bundle's files have for it, if they have one.
    """

    def __init__(self, bundle: Bundle, target: str, *, stored_pointers: bool = False) -> None:
        self._bundle = bundle
        self._files = bundle.site_files(target)
        self._states = {site.name: SwitchStates(bundle.plan, site) for site in bundle.manifest.sites if site.pairs}
        self._rule_models = {site: bundle.rule_model(target, site) for site in self._states}
        self._lines = lru_cache(_STATES_KEPT)(self._spelled)
        self._stored = {site: self._stored_pointers(site) for site in self._states if stored_pointers}

    def _stored_pointers(self, site: str) -> Mapping[int, Sequence[Rule]]:
        try:
            return self._files[site].pointers() or {}
        except ValueError as error:
            title = self._bundle.plan.network.describe_switch(site)
            raise CheckError(f"{title}: its stored pointers can't be read: {error}") from None

    def _spelled(self, site: str, state: SwitchState, before: SwitchState | None) -> list[str]:
        if state.is_plain and (stored := self._stored.get(site)):
            return self.lines(site, stored_pointer(stored, state.table))
        return self.lines(
            site, blind_writes(self._rule_models[site], lambda: self._bundle.programs[site], state, before)
        )

    def lines(self, site: str, writes: Iterable[Rule | Clear]) -> list[str]:
        return [line for write in writes for line in self._files[site].lines(write)]

    def in_table(self, site: str, number: int) -> list[Rule]:
        """The rules that make a failover table active at an ingress."""
        state = self._states[site].settled(self._bundle.plan.down_by_table[number])
        return self._rule_models[site].of_state(lambda: self._bundle.programs[site], state)

    def direct(self, down: Iterable[str], sites: Collection[str] | None = None) -> Round:
        """For every ingress, or just `sites`, the writes to that state from whichever it is in."""
        links = self._bundle.known_links(down)
        chosen = (site for site in self._states if sites is None or site in sites)
        return {site: [*self._lines(site, self._states[site].settled(links), None)] for site in chosen}

    def for_pair(self, down: frozenset[str], site: str, key: PairKey) -> Round:
        """The writes of `direct` at one switch, without those that only other pairs need."""
        return {site: [*self._lines(site, self._states[site].settled(down, key), None)]}

    def staged(self, before: Iterable[str], down: Iterable[str]) -> list[Round]:
        """One round that lowers reserved rates and one that raises them, for the ingresses that the change concerns."""
        old, new = self._bundle.known_links(before), self._bundle.known_links(down)
        rounds: list[Round] = [{}, {}]
        for site, states in self._states.items():
            steps = [states.settled(old), states.lowered(states.usable_bps(old), new), states.settled(new)]
            for writes, earlier, later in zip(rounds, steps, steps[1:], strict=False):
                if later != earlier:
                    writes[site] = [*self._lines(site, later, earlier)]
        return [writes for writes in rounds if writes]
