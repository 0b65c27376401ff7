"""The API to plan, check, compile, verify and report. The commands of those names are thin calls into it.

The testbed is imported where it is used: its libraries are slow to load.
"""

import contextlib
import tempfile
import warnings
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import TypedDict, Unpack

from wanloom.bmv2_testbed.scenarios import Verification
from wanloom.compiler.bundle import Rules, read_bundle, replaceable_files, write_bundle
from wanloom.compiler.compilation import REPORT_FILE, VERIFICATION_FILE, Compilation, compile_files
from wanloom.compiler.lowering import Earlier
from wanloom.compiler.settings import Settings
from wanloom.compiler.target_registry import known_targets, limited_kinds
from wanloom.errors import InputError, Problem, quote
from wanloom.executor import Executor
from wanloom.formats.disk.output import refuse_inputs, refuse_overwrite, reporting_write_errors, write_file, write_files
from wanloom.formats.disk.scratch import scratch_folder
from wanloom.formats.plan_file import read_plan
from wanloom.garbage import collection_paused
from wanloom.model.allocation import Allocation, with_pairs
from wanloom.model.bookings import describe_outdated
from wanloom.model.checks.audit import Audit, audit, require_sound
from wanloom.model.completion.classification import narrowed_matches
from wanloom.model.demand import Demand
from wanloom.model.network import Network
from wanloom.model.plan import Plan
from wanloom.planner.compute.deadline import Deadline
from wanloom.planner.options import Admission, Objective, Recovery, Scheduling, TunnelSelection
from wanloom.planner.pipeline.planning import make_plan
from wanloom.planner.pipeline.scheme_registry import choose
from wanloom.planner.state.rule_counts import Counted
from wanloom.progress import Progress, silent
from wanloom.report import verdicts
from wanloom.report.page import render_report


@dataclass(frozen=True)
class BundleSummary:
    """A bundle's folder, its rule counts by target, site and kind, and the `omissions` that a target can't express."""

    folder: Path
    counts_by_target: dict[str, dict[str, dict[str, int]]]
    omissions: tuple[str, ...] = ()


@dataclass(frozen=True)
class RunResult:
    """The plan, bundle and verification that `run` made."""

    plan: Plan
    bundle: BundleSummary
    verification: Verification


class Planning(TypedDict, total=False):
    """The keywords of `plan`."""

    scheme: str
    admission: Admission
    objective: Objective
    scheduling: Scheduling
    recovery: Recovery | None
    tunnels: TunnelSelection | None
    overhead: float
    scratch: float
    allocation: Sequence[Allocation] | None
    at: datetime | None
    previous: Plan | None
    may_drop: Collection[str] | bool
    time_limit_s: float | None
    workers: int | None
    cluster: str | None


def plan(
    network: Network,
    demands: Sequence[Demand],
    *,
    scheme: str = "bate",
    admission: Admission = "online",
    objective: Objective = "bandwidth",
    scheduling: Scheduling = "bandwidth",
    recovery: Recovery | None = None,
    tunnels: TunnelSelection | None = None,
    overhead: float = 0.0,
    scratch: float = 0.0,
    allocation: Sequence[Allocation] | None = None,
    at: datetime | None = None,
    previous: Plan | None = None,
    may_drop: Collection[str] | bool = False,
    time_limit_s: float | None = None,
    workers: int | None = None,
    cluster: str | None = None,
    targets: Sequence[str] | None = None,
    progress: Progress = silent,
) -> Plan:
    """Make a plan: admit demands, reserve tunnels and fill failover tables. A rejection is a result, not an error.

    `scheme` may have parameters, as in "ffc:k=2", and has defaults for `recovery` and `tunnels`. An `allocation` takes
    its place. `overhead` is the share of each link's capacity that labels and framing take, and `scratch` the share
    that only background traffic may use while nothing is down. `at` is the moment of the snapshot, and there is a
    warning if other demands hold now.
    The promises of `previous` come first; `may_drop` names those that may be given up, or with True all. `workers`
    limits the local processes, and `cluster` is the address of a Dask scheduler to use instead. A site's rule_limit
    holds for each of the `targets`, by default ovs and p4.

    Raises InputError, and CheckError if an earlier promise can't be kept.
    """
    flags = {"admission": admission, "objective": objective, "scheduling": scheduling, "recovery": recovery}
    checked = None if allocation is None else with_pairs(network, demands, allocation)
    chosen = choose(scheme, flags | {"tunnels": tunnels, "overhead": overhead, "scratch": scratch}, checked)
    chosen = replace(chosen, counted=Counted.of(limited_kinds(known_targets(targets, Settings()))))
    deadline = Deadline.after(time_limit_s)
    with Executor(cluster, workers, progress) as executor:
        planned = make_plan(network, demands, chosen, executor, deadline, at=at, previous=previous, may_drop=may_drop)
    if outdated := describe_outdated(planned, datetime.now(UTC)):
        warnings.warn(f"warning: {outdated}. For the present, add --at now.", stacklevel=2)
    for name, kept, wider in narrowed_matches(planned.network, planned.demands) if previous else ():
        cause = (
            f"demand {quote(name)} keeps its earlier match {kept}, which a plan without --from would widen to {wider}"
        )
        warnings.warn(f"note: {cause}. To widen it, give it that match.", stacklevel=2)
    return planned


def check(plan: Plan) -> Audit:
    """Recompute a plan's capacities and certificates, from the plan alone."""
    return audit(plan)


@collection_paused()
def compile_bundle(
    plan: Plan,
    folder: str | Path,
    *,
    targets: Sequence[str] | None = None,
    settings: Settings | None = None,
    previous: str | Path | None = None,
    workers: int | None = None,
    cluster: str | None = None,
) -> BundleSummary:
    """Write every site's rules, for ovs and p4 or the targets named. Other files in `folder` are kept.

    `previous` is the bundle that the switches hold. Its labels and ids keep their meaning, so that `apply` can change
    over without loss, and its targets and settings are the defaults. `workers` and `cluster` are as for `plan`.

    Raises CheckError if the plan fails `check`, or doesn't fit the switches.
    """
    compiling = _compiling(targets, settings, previous)
    require_sound(plan)
    with Executor(cluster, workers) as executor:
        return _write(compile_files(plan, *compiling, executor), Path(folder), None)


def _compiling(
    targets: Sequence[str] | None, settings: Settings | None, previous: str | Path | None
) -> tuple[Sequence[str], Settings, Earlier | None]:
    if previous is None:
        return known_targets(targets, settings or Settings()), settings or Settings(), None
    old = read_bundle(Path(previous))
    old.require_sound_plan()
    settings = settings or old.manifest.settings
    if name := settings.misfit_with(old.manifest.settings):
        raise InputError(Problem("bad-value", f"{name} is not as in {previous}, so its labels and ids can't be kept"))
    return known_targets(targets or old.manifest.targets, settings), settings, old.as_earlier


def rules(
    folder: str | Path,
    down: Iterable[str] = (),
    *,
    target: str | None = None,
    staged_from: Iterable[str] | None = None,
    recompute: bool = False,
    was_recomputed: bool = False,
) -> list[dict[str, list[str]]]:
    """The writes that bring a bundle's switches to the state with these links down: rounds of writes by site.

    By default that is one round, which is right whatever state the switches are in. With `staged_from`, the links
    that were down before, reserved rates are lowered in one round and raised in the next. Finish a round at every
    site before starting the next. `target` defaults to the bundle's first.

    With `recompute`, a state that gains by an overlay gets one: additions, lowering and raising. With `was_recomputed`,
    the switches hold the overlay of `staged_from`, and leave it first: lowering, raising and removals.
    """
    bundle = read_bundle(Path(folder))
    bundle.require_sound_plan()
    target, down, before = target or bundle.manifest.targets[0], list(down), list(staged_from or ())
    writes = Rules(bundle, target)
    rounds = [writes.direct(down)] if staged_from is None else writes.staged(before, down)
    if not (recompute or was_recomputed):
        return rounds
    from wanloom.runtime.switches.overlay_writes import OverlayWrites

    if was_recomputed and not before:
        raise InputError(Problem("missing", "name the state that was recomputed, with --was-down"))
    if was_recomputed and (earlier := OverlayWrites.work_out(bundle, target, bundle.known_links(before))):
        rounds = earlier.leaving(bundle.known_links(down))
    if recompute and (overlay := OverlayWrites.work_out(bundle, target, bundle.known_links(down))):
        rounds = [*(() if staged_from is None else rounds), *overlay.entering()]
    return [each for each in rounds if each]


def verify(
    folder: str | Path,
    *,
    on: str | None = None,
    sample: int | None = None,
    brokers: bool = False,
    silent: bool = False,
    workers: int | None = None,
    cluster: str | None = None,
    progress: Progress = silent,
) -> Verification:
    """Verify that a bundle's rules forward as its plan says, on "model", "ovs" or "bmv2".

    The default is real switches if any are installed, and else the model. The model always tries every failure; with
    `sample`, real switches try only that many. With `brokers`, a broker runs beside each switch and sends all writes.
    With `silent`, a link that fails keeps its carrier. `workers` and `cluster` are as for `plan`, and share out the
    model's work. Raises MissingToolError.
    """
    from wanloom.bmv2_testbed.verification import choose_back_end, choose_switches, verify_bundle

    bundle = read_bundle(Path(folder))
    choose = choose_switches if on is None and (brokers or silent) else choose_back_end
    with Executor(cluster, workers, progress) as executor:
        return verify_bundle(
            bundle, choose(on, bundle.manifest.targets), sample, executor, brokers=brokers, silent=silent
        )


def run(
    network: Network,
    demands: Sequence[Demand],
    folder: str | Path,
    *,
    on: str | None = None,
    targets: Sequence[str] | None = None,
    settings: Settings | None = None,
    previous_bundle: str | Path | None = None,
    progress: Progress = silent,
    **planning: Unpack[Planning],
) -> RunResult:
    """Plan, compile, verify and report. `folder` changes only at the end, and then also if verification failed.

    It takes the keywords of `plan` too. `previous_bundle` is what `compile_bundle` calls `previous`.
    """
    from wanloom.bmv2_testbed.verification import choose_back_end, verify_bundle

    compiling = _compiling(targets, settings, previous_bundle)
    folder, back_end = Path(folder), choose_back_end(on, compiling[0])
    planned = plan(network, demands, targets=compiling[0], progress=progress, **planning)
    temporary = Path(tempfile.gettempdir())
    with contextlib.ExitStack() as stack:
        executor = stack.enter_context(Executor(planning.get("cluster"), planning.get("workers"), progress))
        compilation = compile_files(planned, *compiling, executor)
        refuse_overwrite(folder, [*compilation.text_by_name, REPORT_FILE, VERIFICATION_FILE], replaceable_files(folder))
        with reporting_write_errors(temporary):
            (scratch := stack.enter_context(scratch_folder(temporary))).chmod(0o700)
        write_bundle(scratch / "bundle", compilation.text_by_name)
        verification = verify_bundle(read_bundle(scratch / "bundle"), back_end, None, executor)
    return RunResult(planned, _write(compilation, folder, verification), verification)


def write_report(
    source: str | Path, output: str | Path, *, on: str | None = None, progress: Progress = silent
) -> Verification | None:
    """Write the report of a bundle, or of a plan.json by itself, and give the verdict that it shows.

    A bundle's last verdict holds while none of its files has changed. Otherwise, or with `on`, it is verified anew, by
    default on the model, and keeps that verdict if the report goes into its folder. Raises CheckError if the plan fails
    `check`.
    """
    from wanloom.bmv2_testbed.verification import choose_back_end, verify_bundle

    source, output = Path(source), Path(output)
    if not source.is_dir():
        if on:
            raise InputError(Problem("bad-value", "a plan has no rules to verify; name a bundle, or leave out --on"))
        refuse_inputs([output], [source])
        require_sound(planned := read_plan(source))
        write_file(output, render_report(planned, {}, None))
        return None
    bundle = read_bundle(source)
    bundle.require_sound_plan()
    refuse_inputs(
        [output], [source / name for name in (*bundle.manifest.files, VERIFICATION_FILE) if name != REPORT_FILE]
    )
    digest, files = verdicts.digest_of_bundle(bundle), {}
    if not (verification := None if on else verdicts.stored_verdict(source, digest)):
        with Executor(progress=progress) as executor:
            verification = verify_bundle(
                bundle, choose_back_end(on or "model", bundle.manifest.targets), None, executor
            )
        if output.resolve().parent == source.resolve():
            files[source / VERIFICATION_FILE] = verdicts.format_verdict(verification, digest)
    write_files(files | {output: render_report(bundle.stored_plan, bundle.manifest.counts_by_target(), verification)})
    return verification


def _write(compilation: Compilation, folder: Path, verification: Verification | None) -> BundleSummary:
    files = {REPORT_FILE: render_report(compilation.plan, compilation.counts_by_target, verification)}
    if verification:
        files[VERIFICATION_FILE] = verdicts.format_verdict(
            verification, verdicts.digest_of_texts(compilation.text_by_name)
        )
    write_bundle(folder, compilation.text_by_name | files)
    return BundleSummary(folder, compilation.counts_by_target, compilation.omissions)
