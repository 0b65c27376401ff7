"""With real Open vSwitch."""

import contextlib
import json
import os
import re
import signal
import subprocess
import time
from collections import Counter
from pathlib import Path

import pytest

import wanloom
from tests.damage import FIVE_KINDS, MORE_KINDS, append, edit
from tests.generators import foreign_plan, random_plan
from tests.support import WANLOOM, demand, snapshot, two_paths
from wanloom.bmv2_testbed.live.ovs_wan import OvsWan
from wanloom.bmv2_testbed.live.verifier import LiveVerifier
from wanloom.bmv2_testbed.live.wan import wait_for
from wanloom.bmv2_testbed.model.verifier import model_wan
from wanloom.bmv2_testbed.packets import encode, queue_of
from wanloom.bmv2_testbed.probes import Probes
from wanloom.compiler.bundle import read_bundle
from wanloom.model.plan import PairKey
from wanloom.p4src.wire import RESERVED
from wanloom.progress import silent

pytestmark = pytest.mark.ovs
KINDS = FIVE_KINDS | MORE_KINDS


@contextlib.contextmanager
def switches(folder, *, loaded=True, dummy=None):
    bundle = read_bundle(folder)
    with contextlib.ExitStack() as stack:
        wan = OvsWan(stack, bundle.plan.network, dummy=dummy)
        if loaded:
            wan.load(bundle, silent)
        yield bundle, wan


def faults_by_packets_alone(folder, links, **options):
    with switches(folder, **options) as (bundle, wan):
        scenarios = LiveVerifier(bundle, "ovs", wan).run([frozenset(each) for each in links], silent)
        return [fault for scenario in scenarios for fault in scenario.faults]


def test_every_cut_is_reported_with_its_packets_and_outage(bundle):
    before = snapshot(bundle)
    result = wanloom.verify(bundle, on="ovs")
    normal, *failures = result.scenarios
    assert result.ok
    assert normal.packets_received == normal.packets_sent > 2000
    assert [each.down for each in failures[:4]] == [("rail-1",), ("rail-2",), ("inland",), ("coast",)]
    assert [each.outage_ms is not None for each in failures[:4]] == [True, False, True, True], "rail-2 is idle"
    assert snapshot(bundle) == before


def test_the_dummy_datapath_works_without_namespaces(bundle):
    assert faults_by_packets_alone(bundle, [["inland"], ["rail-1", "rail-2"]], dummy=True) == []


@pytest.mark.parametrize("seed", range(4))
def test_random_bundles_pass_beside_a_controllers_tables(seed, tmp_path):
    plan = wanloom.Plan.model_validate(foreign_plan(seed)) if seed % 2 else random_plan(seed)
    wanloom.compile_bundle(
        plan, tmp_path, settings=wanloom.Settings(entry_table=seed, fall_through=[None, 9, None, 200][seed])
    )
    assert faults_by_packets_alone(tmp_path, [["L0"], ["L1"], ["L0", "L2"]]) == []


@pytest.mark.parametrize("kind", KINDS)
def test_real_switches_show_damage_without_the_models_help(bundle, kind):
    site, name, *change = KINDS[kind]
    edit(bundle, site, *change)
    assert any(
        site in fault and f'demand "{name}"' in fault
        for fault in faults_by_packets_alone(bundle, [["inland"], ["rail-1"]])
    )


def test_a_file_that_the_switch_refuses_fails_with_the_switchs_words(bundle):
    append(bundle, "Oslo", "table=102,priority=0,nw_dst=10.0.0.0/8 actions=drop")
    faults = wanloom.verify(bundle, on="ovs").scenarios[0].faults
    assert any(
        re.match(r"site Oslo: Open vSwitch refused flows.txt: .*normalization changed", fault) for fault in faults
    )


def test_the_model_deals_out_hash_slots_as_open_vswitch_does(bundle):
    edit(bundle, "Oslo", "groups", r"weight:168\b(.*)weight:1\b(.*)weight:87\b", r"weight:2\1weight:5\2weight:3")
    with switches(bundle) as (opened, wan):
        (probe,) = Probes(opened.plan).typical[PairKey("replication", 0)]
        outputs = model_wan(opened, "ovs").switches["Oslo"].process(probe.port, probe.packet, frozenset())
        for slot in range(256):
            (port,) = [output.port for output in outputs if output.slots >> slot & 1]
            assert f"output:{port}\n" in wan.trace(probe, slot)


def test_one_large_flow_gets_no_more_reserved_bandwidth_than_its_tunnel_has(tmp_path):
    """Two paths of 1 Mbps. The pair has 1.2 Mbps over both, and sends all of it as one flow."""
    plan = wanloom.plan(
        two_paths(0.001), [demand("other", "A", "D", 0.0006, 0.99), demand("large", "A", "D", 0.0012, 0.9)]
    )
    wanloom.compile_bundle(plan, tmp_path)
    key, bits_by_port = PairKey("large", 0), Counter()
    frame = encode((probe := Probes(plan).typical[key][0]).packet, 1, size=1250)
    with switches(tmp_path) as (_, wan):
        start = time.monotonic()
        for _ in range(400):
            wan.wires.send((probe.site, probe.port), frame)
            time.sleep(8 * len(frame) / 1.2e6)
            for (site, port), seen in wan.wires.sightings(0):
                bits_by_port[port] += 8 * len(frame) * (site == "A" and queue_of(seen) == RESERVED)
        elapsed_s = time.monotonic() - start
    ((port, bits),) = (+bits_by_port).items()
    tunnels = plan.pair_by_key[key].reserved_bps.items()
    (reserved_bps,) = [
        bps for name, bps in tunnels if plan.tunnels[name].links[0] == plan.network.link_by_port["A", port].name
    ]
    assert reserved_bps * 2 < bits <= reserved_bps * elapsed_s + max(reserved_bps / 4, 160_000)
    assert bits < 400 * 8 * len(frame)


class Operator:
    """Someone with the bundle and Open vSwitch's own tools."""

    def __init__(self, wan, folder):
        self.wan, self.script, self.bridge = wan, folder / "ovs/Oslo/install.sh", wan.bridge_names["Oslo"]

    def install(self, *options):
        return self.wan.sandbox.run(["sh", str(self.script), *options, self.bridge], environment=self.wan.environment)

    def ofctl(self, command, *arguments):
        words = ["ovs-ofctl", "-O", "OpenFlow15", "--no-stats", command, self.bridge, *arguments]
        return self.wan.sandbox.run(words, environment=self.wan.environment)

    def rules(self):
        return sorted(
            line for kind in ("flows", "groups", "meters") for line in self.ofctl(f"dump-{kind}").splitlines()
        )


def test_the_script_installs_switches_and_removes_and_leaves_other_rules_alone(bundle):
    with switches(bundle, loaded=False) as (_, wan):
        operator = Operator(wan, bundle)
        operator.ofctl("add-flow", "priority=0 actions=normal")
        operator.ofctl("add-group", "group_id=1,type=all")
        operator.ofctl("add-meter", "meter=1,kbps,band=type=drop,rate=1")
        theirs = operator.rules()
        wan.bridges["Oslo"].install(bundle / "ovs/Oslo")
        both = operator.rules()
        operator.install("--remove")
        assert operator.rules() == theirs
        for _ in range(2):
            operator.install()
            assert operator.rules() == both
        operator.install("--table", "3")
        assert "write_metadata:0x3," in operator.ofctl("dump-flows", "table=101")
        operator.install("--table", "2")  # It doesn't concern this site.
        assert operator.rules() == both


def test_the_script_refuses_ids_that_someone_else_uses(bundle):
    with switches(bundle, loaded=False) as (_, wan):
        operator = Operator(wan, bundle)
        operator.ofctl("add-meter", "meter=10050,kbps,band=type=drop,rate=1")
        theirs = operator.rules()
        with pytest.raises(wanloom.SwitchError, match="other rules use wanloom's tables or ids"):
            operator.install()
        operator.install("--remove")
        assert operator.rules() == theirs


@pytest.mark.veth
def test_the_script_sets_up_ports_and_its_queues_sort_by_class_bits(bundle):
    with switches(bundle) as (opened, wan):
        operator, run = Operator(wan, bundle), wan.sandbox.run
        operator.script.write_text(operator.script.read_text().replace("eth1", "s1p1"))
        run(["ip", "link", "set", "s1p4", "mtu", "1500"])
        for _ in range(2):
            operator.install("--ports")
        assert "mtu 1600" in run(["ip", "link", "show", "s1p4"])
        verifier = LiveVerifier(opened, "ovs", wan)
        assert all(scenario.ok for scenario in verifier.run([frozenset(["coast"])], silent))
        queues = json.loads(run(["tc", "-s", "-j", "qdisc", "show", "dev", "s1p4"]))
    packets = {queue["parent"]: queue["packets"] for queue in queues if "parent" in queue}
    assert packets["1:5"] > 1000 > packets["1:1"] > 0


def processes_in(folder):
    found = []
    for path in Path("/proc").glob("[0-9]*/cmdline"):
        with contextlib.suppress(OSError):
            words = path.read_bytes().split(b"\0")
            if words[0].startswith(b"ovs") and any(os.fsencode(folder) in word for word in words):
                found.append((int(path.parent.name), words[0].decode()))
    return found


@pytest.fixture
def start_verify(bundle, tmp_path_factory):
    """Starts `wanloom verify` with a temporary folder of its own, and waits until its switches are up."""
    started = []

    def start():
        scratch = tmp_path_factory.mktemp("t")
        options = {
            "env": {**os.environ, "TMPDIR": str(scratch)},
            "text": True,
            "preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # A background job ignores it.
            "stdout": subprocess.PIPE,
            "stderr": subprocess.PIPE,
        }
        started.append(process := subprocess.Popen([*WANLOOM, "verify", bundle, "--on", "ovs"], **options))
        wait_for(lambda: any(scratch.glob("*/s3.mgmt")), "the switches")
        return process, scratch

    yield start
    for process in started:
        process.kill()
        process.communicate()


def test_two_runs_at_once_pass_and_leave_nothing_behind(start_verify):
    interfaces = sorted(Path("/sys/class/net").iterdir())
    runs = [start_verify(), start_verify()]
    assert sorted(Path("/sys/class/net").iterdir()) == interfaces
    for process, scratch in runs:
        assert "Verified on Open vSwitch" in process.communicate()[0]
        assert (processes_in(scratch), list(scratch.iterdir())) == ([], [])


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_run_leaves_nothing_behind(start_verify, number):
    process, scratch = start_verify()
    process.send_signal(number)
    output, errors = process.communicate()
    assert (process.returncode, output, "Traceback" in errors) == (128 + number, "", False)
    assert (processes_in(scratch), list(scratch.iterdir())) == ([], [])


def test_the_switches_die_with_a_run_that_is_killed(start_verify):
    process, scratch = start_verify()
    assert len(processes_in(scratch)) >= 2
    process.kill()
    wait_for(lambda: not processes_in(scratch), "the switches to end")


def test_a_switch_that_dies_is_reported_as_that(start_verify):
    process, scratch = start_verify()
    (switch,) = [pid for pid, name in processes_in(scratch) if name == "ovs-vswitchd"]
    os.kill(switch, signal.SIGKILL)
    assert "ovs-vswitchd died" in process.communicate()[0]
    assert (process.returncode, processes_in(scratch), list(scratch.iterdir())) == (1, [], [])
