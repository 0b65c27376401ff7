"""`verify`: the model first, and then, if asked for, real switches."""

import contextlib
from collections.abc import Iterable, Sequence

from wanloom.bmv2_testbed.live import verifier as live
from wanloom.bmv2_testbed.live.ovs_wan import OvsWan, require_ovs
from wanloom.bmv2_testbed.live.traffic import STREAM_INTERVAL_S
from wanloom.bmv2_testbed.model import verifier as model
from wanloom.bmv2_testbed.scenarios import Scenario, Verification, further_failures, planned_failures
from wanloom.compiler.bundle import Bundle
from wanloom.errors import CheckError, InputError, MissingToolError, Problem, SwitchError, counted, quote
from wanloom.progress import Progress

BACK_ENDS = ("model", "ovs")


def choose_back_end(on: str | None, targets: Sequence[str]) -> str:
    """With None, the best one that can run here. Otherwise `on`, or an error that says why it can't."""
    if on is None:
        with contextlib.suppress(MissingToolError, InputError):
            return choose_back_end("ovs", targets)
        return "model"
    if on not in BACK_ENDS:
        raise InputError(Problem("bad-value", f"{quote(on)} is no back end; choose {' or '.join(BACK_ENDS)}"))
    if on == "ovs":
        require_ovs()
    return on


def verify_bundle(bundle: Bundle, on: str, progress: Progress) -> Verification:
    if bundle.plan_faults:
        return Verification(on, (Scenario((), [f"plan.json: {fault}" for fault in bundle.plan_faults]),))
    targets = bundle.manifest.targets if on == "model" else ["ovs"]
    scenarios: dict[tuple[str, ...], Scenario] = {}
    for target in targets:
        bundle.site_folders(target)
        try:
            _merge(scenarios, model.ModelVerifier(bundle, target).run(progress), count_packets=on == "model")
        except (CheckError, InputError) as error:  # A file that is missing or doesn't go with the plan.
            _merge(scenarios, [Scenario((), [str(error)])], count_packets=False)
    method = [
        f"The model ran the {' and '.join(targets)} files for every pair and hash slot in "
        f"{counted(len(scenarios), 'state')}, and tried every backup of every tunnel."
    ]
    if on != "model":
        # A state that only the model has seen is listed only if it failed there.
        scenarios = {down: scenario for down, scenario in scenarios.items() if not scenario.ok}
        method += _verify_live(bundle, scenarios, progress)
    ordered = sorted(scenarios.values(), key=lambda scenario: len(scenario.down))
    return Verification(on, tuple(ordered), tuple(method))


def _verify_live(bundle: Bundle, scenarios: dict[tuple[str, ...], Scenario], progress: Progress) -> list[str]:
    failures = [*planned_failures(bundle.plan), *further_failures(bundle.plan, live.FURTHER_STATES)]
    try:
        with contextlib.ExitStack() as stack:
            wan = OvsWan(stack, bundle.plan.network)
            wan.load(bundle, progress)
            verifier = live.LiveVerifier(bundle, "ovs", wan)
            _merge(scenarios, verifier.run(failures, progress), count_packets=True)
    except (SwitchError, CheckError, InputError) as error:
        _merge(scenarios, [Scenario((), [str(error)])], count_packets=False)
        return ["The run on real switches did not finish."]
    return [
        f"On {wan.description}, every pair sent packets in the normal state and through "
        f"{counted(len(failures), 'failure')}: with local repair alone, after the writes, and after repair.",
        f"Sampled: {counted(verifier.splits_measured, 'split')}, over up to {live.FLOWS_WHEN_NORMAL:,} flows each, "
        f"and the outage of up to {live.STREAMS_PER_CUT} flows a cut that have a backup, "
        f"at {1 / STREAM_INTERVAL_S:,.0f} packets a second.",
    ]


def _merge(scenarios: dict[tuple[str, ...], Scenario], found: Iterable[Scenario], *, count_packets: bool) -> None:
    for each in found:
        scenario = scenarios.setdefault(each.down, Scenario(each.down))
        for fault in each.faults:
            scenario.add_fault(fault)
        if count_packets:
            scenario.packets_sent += each.packets_sent
            scenario.packets_received += each.packets_received
            scenario.outage_ms = each.outage_ms
