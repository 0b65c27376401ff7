"""Planning where switches, sites and homes fail."""

import random

import pytest

import wanloom
from tests import reference
from tests.generators import random_demands, random_homed_network, require_true_promises, seeds, with_path_rules
from tests.homed import dual_homed
from tests.support import SHARED, as_json, demand, link, load, needs_shared, network, require_independent_check
from wanloom.model.plan import PairKey
from wanloom.model.rates import is_served, pair_rates

CHOICES = [
    {},
    {"recovery": "none"},
    {"admission": "batch"},
    {"scheduling": "availability"},
    {"recovery": "optimal"},
    {"tunnels": "ksp"},
    {"tunnels": "disjoint"},
    {"tunnels": "oblivious"},
    {"admission": "optimal"},
]


def failing(wan, **probability_by_site):
    sites = (site.model_copy(update={"failure_probability": probability_by_site.get(site.name)}) for site in wan.sites)
    return wan.model_copy(update={"sites": tuple(sites)})


@pytest.mark.parametrize("seed", seeds(36, quick=2))
def test_certificates_are_exact_and_nothing_is_overbooked(seed, tmp_path):
    wan = random_homed_network(chance := random.Random(seed))
    demands = random_demands(chance, wan)
    plan = wanloom.plan(wan, with_path_rules(chance, demands) if seed % 2 else demands, **CHOICES[seed % len(CHOICES)])
    require_true_promises(plan)
    require_independent_check(plan, tmp_path)
    assert plan.format == 2


@needs_shared
@pytest.mark.parametrize("recovery", ["greedy", "none"])
def test_the_dual_homed_case(recovery, tmp_path):
    plan = wanloom.plan(*load(SHARED / "format-2/dual-homed"), recovery=recovery)
    five_nines, out, back, past_the_port = plan.demands
    assert (out.admitted, back.admitted) == (True, True)
    assert five_nines.reason.endswith("its likeliest cut is the loss of A")
    assert past_the_port.reason == "home lan@A1 is full towards its switch (4 Gbps free, 5 Gbps needed)"
    require_independent_check(plan, tmp_path)


@needs_shared
def test_a_plan_of_another_tool_gets_the_certificates_of_brute_force():
    found = wanloom.check(wanloom.read_plan(SHARED / "format-2/dual-homed/plan.json"))
    assert found.availability_by_demand == pytest.approx({"out": 0.999959815, "back": 0.999959518}, abs=1e-9)
    assert found.ok


def test_a_site_that_fails_counts_against_all_that_cross_it():
    wan = network(link("A", "T", p=0), link("T", "D", p=0))
    asked = [demand("d", "A", "D", 1, 0.99)]
    assert wanloom.plan(wan, asked).format == 1
    assert wanloom.plan(failing(wan, T=0.004, D=0.001), asked).demands[0].availability == pytest.approx(0.996 * 0.999)
    assert wanloom.plan(failing(wan, T=0.02), asked).demands[0].reason.endswith("cut is the loss of T")


def test_every_site_switch_and_home_that_can_fail_has_a_table_however_many_they_are():
    names = [f"S{index}" for index in range(30)]
    ring = network(*(link(a, names[index - step]) for index, a in enumerate(names) for step in (1, 7)))
    plan = wanloom.plan(failing(ring, **dict.fromkeys(names, 2e-5)), [demand("d", "S0", "S15", 1, 0.9999)])
    assert [plan.network.names_of(down) for down in plan.down_by_table[1:31]] == [[s.name] for s in ring.sites]
    assert plan.demands[0].admitted
    for recovery in ("greedy", "none"):
        plan = wanloom.plan(dual_homed(), [demand("d", "A", "B", 1, 0.99)], recovery=recovery)
        tables = [plan.network.names_of(down) for down in plan.down_by_table[1:7]]
        assert tables == [["A"], ["A1"], ["A2"], ["B1"], ["B2"], ["lan@B2"]]


def test_standby_tunnels_load_a_home_with_no_more_than_the_bandwidth():
    wan = network(link("A", "B", name="north", p=0.01), link("A", "B", name="south", p=0.01))
    lan = wanloom.Attachment(name="lan", capacity_bps=7e9)
    wan = wan.model_copy(update={"sites": (wan.sites[0], wanloom.Site(name="B", attachments=[lan]))})
    asked = [demand("first", "A", "B", 6, 0.999), demand("second", "A", "B", 2, 0.9), demand("third", "A", "B", 1, 0.9)]
    first, second, third = (plan := wanloom.plan(wan, asked, recovery="none")).demands
    assert (sum(first.pairs[0].reserved_bps.values()), third.admitted) == (12e9, True)
    assert second.reason == "home lan@B is full towards its site (1 Gbps free, 2 Gbps needed)"
    require_true_promises(plan)


def test_a_pair_may_avoid_a_switch_of_its_destination_but_not_of_its_source():
    plan = wanloom.plan(dual_homed(), [demand("d", "A", "B", 1, 0.99, avoid=["B1"])])
    assert {tunnel.sites[-1] for tunnel in plan.tunnels.values()} == {"B2"}
    for names, cause in ((["A2"], "its own site may send it in there"), (["B1", "lan@B2"], "every way into")):
        with pytest.raises(wanloom.InputError, match=cause):
            wanloom.plan(dual_homed(), [demand("d", "A", "B", 1, 0.99, avoid=names)])


@pytest.mark.parametrize("out", ["A1", "lan@A1", "B2", "lan@B1"])
def test_a_newcomer_is_served_at_once_while_a_switch_or_home_is_down(out):
    planner = wanloom.Planner(dual_homed())
    planner.note_outages([out])
    assert all(planner.admit(demand(a + b, a, b, 2, 0.9)).admitted for a, b in ("AB", "BA"))
    plan = planner.plan()
    assert all(is_served(plan, each, plan.network.parts_of([out])) for each in plan.demands)


def test_promises_keep_their_tunnels_when_a_network_gains_failing_sites():
    wan = network(link("A", "B"), link("B", "C"), link("A", "C"))
    old = wanloom.plan(wan, asked := [demand("d", "A", "C", 4, 0.999)])
    new = wanloom.plan(failing(wan, A=1e-5, B=1e-5), asked, previous=old)
    assert (new.format, new.demands[0].pairs[0].reserved_bps) == (2, old.demands[0].pairs[0].reserved_bps)
    assert [each.a_port for each in new.network.links] == [each.a_port for each in old.network.links]


def damaged(change):
    stated = as_json(wanloom.plan(dual_homed(), [demand("d", "A", "B", 6, 0.9999), demand("e", "B", "A", 6, 0.9999)]))
    change(stated, stated["network"]["sites"][0]["attachments"][0])
    return stated, wanloom.check(wanloom.Plan.model_validate(stated)).faults


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        (lambda plan, lan: lan["homes"][1].update(capacity_bps=5e9), 'home "lan@A2" towards its switch has 6 Gbps'),
        (lambda plan, lan: lan["homes"][1].update(capacity_bps=5e9), 'home "lan@A2" towards its site has 6 Gbps'),
        (lambda plan, lan: lan.update(entry="even"), 'demand "d" is admitted at 0.9999, but its reservations certify'),
        (lambda plan, lan: plan["demands"][0]["pairs"][0].update(src="B", dst="A"), "joins other sites"),
        (lambda plan, lan: plan["network"]["sites"][1].update(failure_probability=0.01), "certify only 0.98"),
        (lambda plan, lan: plan.update(format=1), "a plan of format 1 can't have"),
    ],
)
def test_check_finds_what_switches_and_homes_make_untrue(change, fault):
    _, faults = damaged(change)
    assert any(fault in each for each in faults), faults


def test_an_entry_that_the_plan_did_not_foresee_is_certified_as_brute_force_has_it():
    stated, _ = damaged(lambda plan, lan: lan.update(entry="even"))
    found = wanloom.check(wanloom.Plan.model_validate(stated)).availability_by_demand
    assert found == pytest.approx(reference.availabilities(stated), abs=1e-13)


def test_a_switch_whose_home_is_down_is_ready_for_its_repair():
    plan, down = wanloom.plan(dual_homed(), [demand("d", "B", "A", 6, 0.9999)]), frozenset(["lan@B2"])
    rates = pair_rates(plan, PairKey("d", 0), plan.active_table(down), down, "B2")
    assert (rates.reserved_bps, plan.tunnels[rates.fallback].sites) == ({}, ("B2", "A2"))
