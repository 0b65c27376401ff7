"""`diff`: what differs between two plans or bundles."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from wanloom.compiler.bundle import Bundle, read_bundle
from wanloom.compiler.rule_model import RuleSet, keyed
from wanloom.compiler.transition import first_clash
from wanloom.compiler.writes import difference
from wanloom.formats.disk.text import file_error
from wanloom.formats.plan_file import read_plan
from wanloom.garbage import collection_paused
from wanloom.model.checks.audit import require_sound
from wanloom.model.difference import Difference, differences
from wanloom.model.network import Network
from wanloom.model.plan import Plan
from wanloom.model.quantities import format_bandwidth

_NAMED_LISTS = {"sites": "site", "links": "link", "risk_groups": "risk group"}


@dataclass(frozen=True)
class Diff:
    """What differs in the `network` and for the `demands`, and between two bundles in `settings` and `rules`.

    `rules` has, by target and switch, how many are "added", "changed" and "removed". `clash` is why `apply` can't
    change over from the one bundle to the other.
    """

    network: tuple[str, ...]
    demands: tuple[Difference, ...]
    settings: tuple[str, ...] = ()
    rules: dict[str, dict[str, dict[str, int]]] = field(default_factory=dict)
    clash: str | None = None

    @property
    def is_same(self) -> bool:
        return not (self.network or self.demands or self.settings or self.rules)


@collection_paused()
def diff(old: str | Path, new: str | Path) -> Diff:
    """Compare two plans or bundles, or one of each. Raises CheckError if a plan fails `check`."""
    (before, first), (after, second) = _opened(Path(old)), _opened(Path(new))
    common = tuple(_network_changes(before.network, after.network)), tuple(differences(before, after))
    if not first or not second:
        return Diff(*common)
    settings = ({"targets": each.targets, **each.settings.model_dump()} for each in (first.manifest, second.manifest))
    shared = (name for name in first.manifest.targets if name in second.manifest.targets)
    rules = {name: counts for name in shared if (counts := _rule_changes(first, second, name))}
    return Diff(*common, tuple(_changed(*settings)), rules, first_clash(first, second))


def _opened(path: Path) -> tuple[Plan, Bundle | None]:
    if not path.is_dir():
        require_sound(plan := read_plan(path), str(path))
        return plan, None
    (bundle := read_bundle(path)).require_sound_plan()
    return bundle.stored_plan, bundle


def _network_changes(old: Network, new: Network) -> Iterator[str]:
    before, after = (each.model_dump(mode="json") for each in (old, new))
    for key, kind in _NAMED_LISTS.items():
        were, are = ({each["name"]: each for each in side.pop(key, ())} for side in (before, after))
        yield from (f"{kind} {name} is removed" for name in were if name not in are)
        for name, values in are.items():
            if name not in were:
                yield f"{kind} {name} is added"
            elif changes := list(_changed(were[name], values)):
                yield f"{kind} {name}: {'; '.join(changes)}"
    yield from _changed(before, after)


def _changed(old: Mapping[str, Any], new: Mapping[str, Any]) -> Iterator[str]:
    for key in {**old, **new}:
        if (was := old.get(key)) == (now := new.get(key)):
            continue
        if any(isinstance(each, list) and each and isinstance(each[0], dict) for each in (was, now)):
            yield f"other {key}"
        else:
            yield f"{key.removesuffix('_bps')} {_in_words(key, was)} to {_in_words(key, now)}"


def _in_words(key: str, value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{name} {each}" for name, each in value.items() if each is not None)
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(str, value))}]"
    return "none" if value is None else format_bandwidth(value) if key.endswith("_bps") else str(value)


def _rule_changes(old: Bundle, new: Bundle, target: str) -> dict[str, dict[str, int]]:
    before, after, found = old.site_files(target), new.site_files(target), {}

    def rules_in(bundle: Bundle, site: str) -> RuleSet:
        if not (files := (before if bundle is old else after).get(site)):
            return {}
        rules, _, faults = files.read()
        if faults:
            raise file_error(bundle.site_folders(target)[site], None, "damaged", faults[0])
        return keyed(rules)

    for site in {**before, **after}:
        changes = difference(new.rule_model(target, site), rules_in(old, site), rules_in(new, site))
        kinds = Counter("changed" if each.old and each.new else "added" if each.new else "removed" for each in changes)
        if kinds:
            found[site] = {kind: kinds[kind] for kind in ("added", "changed", "removed")}
    return found
