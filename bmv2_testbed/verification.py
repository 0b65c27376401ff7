"""`verify`: the model first, for every target in the bundle, and then, if asked for, real switches."""

import contextlib
import random
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from wanloom.bmv2_testbed.emulation import joined
from wanloom.bmv2_testbed.live.back_ends import back_ends, start_wan
from wanloom.bmv2_testbed.model.verifier import ModelVerifier
from wanloom.bmv2_testbed.scenarios import Scenario, Verification, further_failures, planned_failures
from wanloom.compiler.bundle import Bundle
from wanloom.compiler.target_registry import target_named
from wanloom.errors import CheckError, InputError, MissingToolError, Problem, SwitchError, counted, listed, quote
from wanloom.executor import Executor
from wanloom.formats.disk.output import replace_files
from wanloom.garbage import abandon, collection_paused
from wanloom.progress import Progress

Scenarios = dict[tuple[str, ...], Scenario]
SILENT_METHOD = "Links failed silently: they lost every frame, and kept their carrier."
_STEPS_PER_CHECK = 2000


def choose_back_end(on: str | None, targets: Sequence[str], *, full: bool = False) -> str:
    """The back end to run on: `on`, or with None the first that can run here, or else the model.

    If `on` can't run here, the error says why.

    `full` is for work that needs real switches with shaped links, which the model can't stand in for.
    """
    known = [*([] if full else ["model"]), *back_ends()]
    if on is None:
        suitable = [name for name, (target, _) in back_ends().items() if target in targets]
        for name in suitable:
            with contextlib.suppress(MissingToolError):
                return choose_back_end(name, targets, full=full)
        return choose_back_end((suitable or known)[0] if full else "model", targets, full=full)
    if on not in known:
        raise InputError(Problem("bad-value", f"{quote(on)} is no back end here; choose {' or '.join(known)}"))
    if on != "model":
        if (target := back_ends()[on][0]) not in targets:
            raise InputError(Problem("missing", f"--on {on} needs a bundle that was compiled with --target {target}"))
        from wanloom.bmv2_testbed.live.needs import require

        require(on, full=full)
    return on


def choose_switches(on: str | None, targets: Sequence[str]) -> str:
    """As `choose_back_end`, but never the model. Switches that need no root will do, though they are slow."""
    with contextlib.suppress(MissingToolError, InputError):
        if (chosen := choose_back_end(on, targets)) != "model":
            return chosen
    return choose_back_end(on, targets, full=True)


def require_failover(bundle: Bundle, on: str, *, brokers: bool, silent: bool) -> None:
    """Raise InputError if brokers can't run on this back end, or if nothing there could notice a silent failure."""
    if on == "model" and (brokers or silent):
        message = f"--{'brokers' if brokers else 'silent'} needs real switches; use --on {' or '.join(back_ends())}"
    elif brokers and not target_named(back_ends()[on][0]).has_brokers:
        message = f"the switches of --on {on} can't have brokers"
    elif brokers and not bundle.has_broker_rules:
        message = f"{bundle.folder} is from before brokers, and has no rules for them; compile its plan again"
    elif silent and not brokers and bundle.manifest.settings.encap != "vxlan":
        message = "nothing would notice a link that fails silently, as only VXLAN links have BFD here; add --brokers"
    else:
        return
    raise InputError(Problem("bad-value", message))


def verify_bundle(
    bundle: Bundle, on: str, sample: int | None, executor: Executor, *, brokers: bool = False, silent: bool = False
) -> Verification:
    """Verify a bundle on a back end. With `sample`, real switches are tried in only that many of the failures."""
    require_failover(bundle, on, brokers=brokers, silent=silent)
    if bundle.plan_faults:
        faults = [f"plan.json: {fault}" for fault in bundle.plan_faults]
        return Verification(on, (Scenario((), faults),), has_brokers=brokers)
    scenarios: Scenarios = {}
    targets, steps = (
        bundle.manifest.targets,
        _STEPS_PER_CHECK * len(bundle.plan.pair_by_key) * len(bundle.plan.failover),
    )
    pieces = [(target, _files_of(bundle, target) if executor.is_remote else None) for target in targets]
    by_target = executor.map_over_large(_on_the_model, bundle, pieces, "Checking the files on the model", steps)
    for target, found in zip(targets, by_target, strict=True):
        _merge(scenarios, found, f"{target} files, ", count_packets=on == "model")
    method = [
        f"The model ran the {listed(bundle.manifest.targets)} files for every pair and hash slot in "
        f"{counted(len(scenarios), 'state')}, and tried every backup of every tunnel.",
        *(f"Not expressed, so not verified, on {omission}." for omission in bundle.manifest.omissions),
    ]
    if on != "model":
        # A state that only the model has seen is listed only if it failed there.
        scenarios = {down: scenario for down, scenario in scenarios.items() if not scenario.ok}
        method += _verify_live(bundle, on, sample, scenarios, executor.progress, brokers=brokers, silent=silent)
    ordered = sorted(scenarios.values(), key=lambda scenario: len(scenario.down))
    return Verification(on, tuple(ordered), tuple(method), brokers)


def _files_of(bundle: Bundle, target: str) -> dict[str, bytes]:
    files = (path for path in (bundle.folder / target).rglob("*") if path.is_file())
    return {path.relative_to(bundle.folder).as_posix(): path.read_bytes() for path in files}


def _on_the_model(bundle: Bundle, piece: tuple[str, Mapping[str, bytes] | None]) -> list[Scenario]:
    """Verify one target's files. A worker on another machine is given them."""
    target, content_by_name = piece
    with contextlib.ExitStack() as stack:
        if content_by_name is not None:
            bundle = replace(bundle, folder=Path(stack.enter_context(tempfile.TemporaryDirectory())) / "bundle")
            replace_files(bundle.folder, content_by_name, ())
        try:
            with collection_paused():
                abandon(verifier := ModelVerifier(bundle, target))
                return verifier.run()
        except (CheckError, InputError) as error:  # A file that is missing or doesn't go with the plan.
            return [Scenario((), [str(error)])]


def _verify_live(
    bundle: Bundle,
    on: str,
    sample: int | None,
    scenarios: Scenarios,
    progress: Progress,
    *,
    brokers: bool,
    silent: bool,
) -> list[str]:
    from wanloom.bmv2_testbed.live import traffic_generator, verifier
    from wanloom.bmv2_testbed.live.wan import STAND_IN_METHOD

    failures = [*planned_failures(bundle.plan), *further_failures(bundle.plan, verifier.FURTHER_STATES)]
    tried = counted(len(failures), "failure")
    if sample is not None and sample < len(failures):
        tried, chosen = f"a sample of {sample} of the {tried}", random.Random(0).sample(failures, sample)
        failures = [down for down in failures if down in chosen]
    network, processes = bundle.plan.network, None
    try:
        with contextlib.ExitStack() as stack:
            wan = start_wan(stack, on, network, joined(network) if silent else {}, encap=bundle.manifest.settings.encap)
            if brokers:
                from wanloom.bmv2_testbed.brokers.live_brokers import settings_for, start_brokers
                from wanloom.bmv2_testbed.brokers.verifier import BrokerVerifier

                processes = start_brokers(stack, wan, bundle, settings_for(network, silent=silent), progress=progress)
                live: verifier.LiveVerifier = BrokerVerifier(bundle, processes, silently=silent)
            else:
                wan.load(bundle, progress)
                live = verifier.LiveVerifier(bundle, wan, silently=silent)
            _merge(scenarios, live.run(failures, progress), "with packets, ", count_packets=True)
            wan.require_alive()
    except (SwitchError, CheckError, InputError) as error:
        scenarios.setdefault((), Scenario(())).faults.insert(0, str(error))
        return ["The run on real switches did not finish."]
    phases = "once the brokers were at rest" if brokers else "with local repair alone, after the writes"
    return [
        f"On {wan.description}, every pair sent packets in the normal state and through {tried}: "
        f"{phases}, and after repair.",
        *([SILENT_METHOD] if silent else ()),
        *([STAND_IN_METHOD] if wan.cables.host_by_switch else ()),
        *(processes.method() if processes else ()),
        f"Sampled: {counted(live.splits_measured, 'split')}, over up to {verifier.FLOWS_WHEN_NORMAL:,} flows each, "
        f"and the outage of up to {verifier.STREAMS_PER_CUT} flows a cut that have a backup, "
        f"at up to {1 / traffic_generator.STREAM_INTERVAL_S:,.0f} packets a second.",
    ]


def _merge(scenarios: Scenarios, found: Iterable[Scenario], source: str, *, count_packets: bool) -> None:
    for each in found:
        scenario = scenarios.setdefault(each.down, Scenario(each.down))
        scenario.faults += (source + fault for fault in each.faults)
        if count_packets:
            scenario.packets_sent += each.packets_sent
            scenario.packets_received += each.packets_received
            scenario.outage_ms, scenario.restored_ms = each.outage_ms, each.restored_ms
