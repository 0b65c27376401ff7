"""The figures in docs/performance.md. Each times the commands as a user runs them, start-up included."""

import json
import statistics

import pytest

from tests.support import SHARED, cli, needs_shared

pytestmark = needs_shared


def inputs(name):
    return SHARED / "workloads" / name / "network.yaml", SHARED / "workloads" / name / "demands.csv"


def run_json(*arguments):
    done = cli(*arguments, "--json")
    assert done.returncode == 0, done.stdout[:2000] + done.stderr
    return json.loads(done.stdout)


@pytest.mark.parametrize("name", ["b4", "ibm", "att"])
def test_plan_and_compile(benchmark, name, tmp_path):
    def plan_and_compile():
        planned = run_json("plan", *inputs(name), "-o", tmp_path / "plan.json")
        return planned, run_json("compile", tmp_path / "plan.json", "-o", tmp_path)

    planned, compiled = benchmark.pedantic(plan_and_compile, rounds=3)
    most_flows = max(counts["flows"] for counts in compiled["rules"]["ovs"].values())
    share = planned["admitted_bps"] / planned["requested_bps"]
    print(f"\n{name}: {share:.1%} admitted, at most {most_flows} flows a site")


@pytest.mark.ovs
def test_whole_run_on_b4(benchmark, tmp_path):
    result = benchmark.pedantic(lambda: run_json("run", *inputs("b4"), "-o", tmp_path, "--on", "ovs"), rounds=1)
    outages = [scenario["outage_ms"] for scenario in result["scenarios"] if len(scenario["down"]) == 1]
    print(f"\nb4: outage of {len(outages)} cuts: median {statistics.median(outages)} ms, longest {max(outages)} ms")
