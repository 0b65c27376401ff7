"""Real switches for tests."""

import contextlib
import os
from pathlib import Path

import pytest

from wanloom.bmv2_testbed.live.back_ends import start_wan
from wanloom.bmv2_testbed.live.verifier import LiveVerifier
from wanloom.compiler.bundle import read_bundle
from wanloom.progress import silent

BACK_ENDS = [pytest.param("ovs", marks=pytest.mark.ovs), pytest.param("bmv2", marks=pytest.mark.bmv2)]
on_both = pytest.mark.parametrize("on", BACK_ENDS)


@contextlib.contextmanager
def switches(folder, on, *, loaded=True, **options):
    bundle = read_bundle(folder)
    with contextlib.ExitStack() as stack:
        wan = start_wan(stack, on, bundle.plan.network, encap=bundle.manifest.settings.encap, **options)
        if loaded:
            wan.load(bundle, silent)
        yield bundle, wan


def faults_by_packets_alone(folder, on, links):
    with switches(folder, on) as (bundle, wan):
        scenarios = LiveVerifier(bundle, wan).run([frozenset(each) for each in links], silent)
        return [fault for scenario in scenarios for fault in scenario.faults]


def switch_processes(scratch):
    """(pid, program) of the switches that were started with this folder as their TMPDIR."""
    found = []
    for folder in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            program = Path(os.fsdecode((folder / "cmdline").read_bytes().split(b"\0")[0])).name
            is_switch = program in ("ovs-vswitchd", "ovsdb-server", "simple_switch_grpc")
            if is_switch and b"TMPDIR=" + os.fsencode(scratch) in (folder / "environ").read_bytes().split(b"\0"):
                found.append((int(folder.name), program))
    return found
