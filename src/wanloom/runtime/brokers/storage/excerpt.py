"""The part of a bundle that one switch's broker needs. Only this module reads a whole bundle, in a child process."""

import pickle
import subprocess
import sys
from collections.abc import Callable, Set
from pathlib import Path
from typing import Any, TypeVar

from wanloom.compiler.bundle import Bundle, read_bundle, read_manifest
from wanloom.compiler.compilation import MANIFEST_FILE, PLAN_FILE, completed
from wanloom.compiler.target_registry import target_named
from wanloom.compiler.unclaimed import with_unclaimed
from wanloom.errors import CheckError, InputError, WanloomError, listed, quote, suggestion
from wanloom.formats.disk.text import file_error
from wanloom.formats.json_layout import format_json
from wanloom.formats.plan_file import format_plan, read_plan
from wanloom.garbage import collection_paused
from wanloom.model.overlay import Overlay
from wanloom.model.plan import FailoverTable, Plan
from wanloom.runtime.switches.bundle_copies import differing_files, keep_copy, require_intact
from wanloom.runtime.switches.overlay import CompiledOverlay, compile_overlay

T = TypeVar("T")
_EXCERPT = "excerpt"
_SMALL_PLAN_BYTES = 50_000
_CHILD = f"import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); import {__name__} as own; own.work()"


def copy_bundle(source: Path, state: Path, switch: str, target: str | None) -> tuple[str, str]:
    """Check a bundle, and copy it with its excerpt into a state folder. Gives its name, and the switch's target."""
    return _aside(source, _copy, source, state, switch, target)


def is_copy_of(copy: Path, source: Path) -> bool:
    try:
        require_intact(copy)
        return {*differing_files(copy, source)} == {f"{_EXCERPT}/{name}" for name in (PLAN_FILE, MANIFEST_FILE)}
    except InputError:
        return False


def read_excerpt(copy: Path) -> Bundle:
    """A copy as a bundle with one switch, and only the demands that enter there. Its `programs` lack others' labels."""
    require_intact(copy)
    return Bundle(copy, read_manifest(copy / _EXCERPT), read_plan(copy / _EXCERPT / PLAN_FILE), ())


def compile_own_overlay(copy: Path, switch: str, target: str, overlay: Overlay) -> CompiledOverlay:
    """An overlay on a copy, as far as it is about the switch and fits the excerpt. Raises CheckError."""
    return _aside(copy, _compile, copy, switch, target, overlay)


def _copy(source: Path, state: Path, switch: str, target: str | None) -> tuple[str, str]:
    return keep_excerpt(read_bundle(source), state, switch, target)


def keep_excerpt(bundle: Bundle, state: Path, switch: str, target: str | None) -> tuple[str, str]:
    """As `copy_bundle`, for a bundle that has been read already."""
    bundle.require_sound_plan()
    _require_switch(bundle, switch)
    target = _target(bundle, target)
    own = next(each for each in bundle.manifest.sites if each.name == switch)
    manifest = bundle.manifest.model_copy(update={"sites": (own,), "files": (), "unclaimed": None})
    excerpt = {
        f"{_EXCERPT}/{PLAN_FILE}": format_plan(_with_only(bundle.plan, {pair.demand for pair in own.pairs})),
        f"{_EXCERPT}/{MANIFEST_FILE}": format_json(manifest.model_dump(mode="json")),
    }
    return keep_copy(state, bundle, [target, f"{target}/{own.folder}"], excerpt), target


def _require_switch(bundle: Bundle, switch: str) -> None:
    network = bundle.plan.network
    if switch not in network.switch_by_name:
        message = f"the bundle has no switch {quote(switch)}{suggestion(switch, network.switch_by_name)}"
        if site := network.site_by_name.get(switch):
            names = listed([quote(each.name) for each in site.switches], "or")
            message = f"{quote(switch)} is a site, and each of its switches has a broker; choose {names}"
        raise file_error(bundle.folder, None, "unknown-site", message)


def _target(bundle: Bundle, chosen: str | None) -> str:
    fitting = (name for name in bundle.manifest.targets if target_named(name).has_brokers)
    if not (target := chosen or next(fitting, None)):
        message = "none of the bundle's targets has brokers; compile with --target ovs or --target p4"
        raise file_error(bundle.folder, None, "missing", message)
    bundle.site_folders(target)
    if not bundle.has_broker_rules:
        message = "the bundle has no rules for brokers; compile its plan again with --from this folder, and apply that"
        raise file_error(bundle.folder, None, "bad-format", message)
    return target


def _with_only(plan: Plan, ids: Set[str]) -> Plan:
    """A plan with only these demands, and their tunnels. The longest one stays too, as it sets the time to drain."""
    names = {name for key in plan.pair_by_key if key.demand in ids for name in plan.tunnels_of(key)}
    names.add(max(plan.tunnels, key=lambda name: plan.network.latency_ms(plan.tunnels[name].links), default=""))
    return Plan(
        format=plan.format,
        network=plan.network,
        tunnels={name: tunnel for name, tunnel in plan.tunnels.items() if name in names},
        demands=tuple(each for each in plan.demands if each.id in ids),
        failover=tuple(_changing_only(table, ids) for table in plan.failover),
    )


def _changing_only(table: FailoverTable, ids: Set[str]) -> FailoverTable:
    return table.model_copy(update={"changes": tuple(each for each in table.changes if each.demand in ids)})


def _compile(copy: Path, switch: str, target: str, overlay: Overlay) -> CompiledOverlay:
    require_intact(copy)  # Its plan passed the audit as it was copied.
    manifest = read_manifest(copy)
    bundle = Bundle(copy, manifest, with_unclaimed(completed(read_plan(copy / PLAN_FILE)), manifest.unclaimed), ())
    try:
        compiled = compile_overlay(bundle, {switch: target}, overlay)
    except (LookupError, ValueError):
        raise CheckError(f"the overlay doesn't fit the bundle {copy.name}") from None
    program, tunnels = compiled.programs[switch], bundle.plan.tunnels | overlay.tunnels
    table = _changing_only(overlay.table, {each.key.demand for each in program.ingresses})
    used = {name: tunnels[name] for change in table.changes for name in change.reserved_bps}
    return CompiledOverlay(Overlay(tunnels=used, backups=(), table=table), {switch: program}, compiled.additions)


def _aside(bundle: Path, function: Callable[..., T], *arguments: object) -> T:
    """Call a function in a child process, so that a large bundle costs the broker no memory, and delays no failover."""
    plan = bundle / PLAN_FILE
    if not plan.is_file() or plan.stat().st_size <= _SMALL_PLAN_BYTES:
        return function(*arguments)
    request = pickle.dumps(sys.path) + pickle.dumps((function, arguments))
    child = subprocess.run([sys.executable, "-P", "-c", _CHILD], input=request, capture_output=True, check=False)
    if child.returncode:
        last_words = child.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise CheckError(f"the process that reads {bundle} ended with status {child.returncode}. {last_words}".strip())
    answer: T | WanloomError = pickle.loads(child.stdout)
    if isinstance(answer, WanloomError):
        raise answer
    return answer


def work() -> None:
    """The child's side of `_aside`."""
    function, arguments = pickle.load(sys.stdin.buffer)
    try:
        with collection_paused():
            answer: Any = function(*arguments)
    except WanloomError as error:
        answer = error
    pickle.dump(answer, sys.stdout.buffer)
