"""How much is admitted and recovered, with the baselines in the same run."""

import statistics

import pytest

import wanloom
from benchmarks import baselines
from benchmarks.workloads import NAMES, admitted_bps, generated, workload
from tests.support import profit, require_independent_check


@pytest.mark.parametrize("name", NAMES)
def test_share_of_bandwidth_admitted(benchmark, name, tmp_path):
    network, demands = workload(name)
    plans = {"online": benchmark.pedantic(wanloom.plan, (network, demands), rounds=1)}
    plans |= {admission: wanloom.plan(network, demands, admission=admission) for admission in ("fixed", "batch")}
    plans["online, no recovery"] = wanloom.plan(network, demands, recovery="none")
    found = {"reference": baselines.in_file_order(network, demands)}
    found["fractional LP"] = baselines.fractional_without_tables(network, demands)
    found |= {label: admitted_bps(plan) for label, plan in plans.items()} | {"bound": plans["batch"].gap.bound}
    asked_bps = sum(demand.bandwidth_bps for demand in demands)
    print(f"\n{name}: " + "; ".join(f"{label} {bps / asked_bps:.1%}" for label, bps in found.items()))
    assert found["reference"] <= found["online"] <= found["batch"] <= found["bound"]
    assert found["fractional LP"] <= found["batch"]
    for plan in plans.values():
        require_independent_check(plan, tmp_path)


@pytest.mark.parametrize("name", ["att", "germany50"])
def test_tunnel_selections(benchmark, name):
    network, demands = workload(name)
    selections = ("diverse", "ksp", "disjoint", "oblivious")
    plans = benchmark.pedantic(lambda: [wanloom.plan(network, demands, tunnels=each) for each in selections], rounds=1)
    asked_bps = sum(demand.bandwidth_bps for demand in demands)
    print(f"\n{name}: " + "; ".join(f"{p.tunnel_selection} {admitted_bps(p) / asked_bps:.1%}" for p in plans))


@pytest.mark.claim
def test_online_against_optimal(benchmark):
    keys = ("sndlib/polska", "sndlib/abilene", "sndlib/nobel-us")
    cases = [generated(key, 40, fill=0.5, seed=seed) for key in keys for seed in range(3)]
    optimal = benchmark.pedantic(lambda: [wanloom.plan(*case, admission="optimal") for case in cases], rounds=1)
    finished = [(case, plan) for case, plan in zip(cases, optimal, strict=True) if not plan.timed_out]

    def rejected(plans):
        return statistics.mean(not demand.admitted for plan in plans for demand in plan.demands)

    shares = {
        "optimal": rejected(plan for _, plan in finished),
        "online": rejected(wanloom.plan(*case) for case, _ in finished),
        "online, no recovery": rejected(wanloom.plan(*case, recovery="none") for case, _ in finished),
        "fixed, no recovery": rejected(wanloom.plan(*case, admission="fixed", recovery="none") for case, _ in finished),
    }
    print(
        f"\nrejected in {len(finished)} of {len(cases)} cases: " + "; ".join(f"{k} {v:.1%}" for k, v in shares.items())
    )
    assert shares["online"] <= shares["optimal"] + 0.01


@pytest.mark.claim
@pytest.mark.parametrize("name", ["b4", "ibm", "att", "janos-us, reliable"])
def test_greedy_recovery_against_the_milp(benchmark, name):
    case = workload(name)
    optimal = benchmark.pedantic(lambda: wanloom.plan(*case, recovery="optimal"), rounds=1)
    greedy = wanloom.plan(*case)
    ratios = [profit(greedy, table) / profit(optimal, table) for table in range(1, len(greedy.down_by_table))]
    limit = ", with a table at its time limit" * bool(optimal.timed_out)
    print(f"\n{name}: greedy has {statistics.mean(ratios):.3%} of the profit, {min(ratios):.3%} at worst{limit}")
    assert min(ratios) >= 0.98


@pytest.mark.parametrize("name", ["b4", "Geant2012, light"])
def test_both_ways_of_scheduling(benchmark, name):
    network, demands = workload(name)
    goals = ("bandwidth", "availability")
    plans = benchmark.pedantic(lambda: [wanloom.plan(network, demands[:400], scheduling=g) for g in goals], rounds=1)
    for plan in plans:
        hops = (
            bps * len(plan.tunnels[t].links) for p in plan.pair_by_key.values() for t, bps in p.reserved_bps.items()
        )
        loss = statistics.mean(1 - demand.availability for demand in plan.demands if demand.admitted)
        print(f"\n{name}, for {plan.scheduling}: {sum(hops) / admitted_bps(plan):.2f} hops a bit, mean loss {loss:.1e}")
