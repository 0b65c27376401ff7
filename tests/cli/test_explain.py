"""Every figure of an explanation is judged by brute force, or by planning with it."""

import json
import math

import pytest

import wanloom
from tests import reference
from tests.generators import foreign_plan, random_homed_plan, random_plan, seeds
from tests.homed import dual_homed
from tests.support import EXAMPLES, as_json, cli, demand, executable, link, load, network, two_paths
from wanloom.model.difference import Difference, differences
from wanloom.planner.online.headroom import widened, with_bandwidth

YEAR_MINUTES = 525_600


def risk_owners(plan):
    """The record of all that may fail, by the name that explanations give it."""
    network = plan["network"]
    switches = [switch for site in network["sites"] for switch in site.get("switches", [])]
    others = (*reference.all_homes(plan), *switches, *network["sites"])
    return {
        **{each["name"]: each for each in network["links"]},
        **{f"risk group {each['name']}": each for each in network.get("risk_groups", [])},
        **{each["name"]: each for each in others if each.get("failure_probability")},
    }


def with_chances(plan, change):
    """`change` gets each risk's name and probability."""
    copy = json.loads(json.dumps(plan))
    for name, each in risk_owners(copy).items():
        each["failure_probability"] = min(1, change(name, each["failure_probability"]))
    return copy


def down_with(plan, name):
    (down,) = (parts for parts, p in reference.risks(with_chances(plan, lambda other, _: other == name)) if p)
    return set(down)


def test_a_case_to_follow_by_hand():
    wan = network(link("A", "B", p=0.001), link("B", "C", p=0.01, name="north"), link("B", "C", p=0.02, name="south"))
    found = wanloom.explain(wanloom.plan(wan, [demand("d", "A", "C", 1, 0.998)]), "d")
    assert (found.verdict, found.allowed_minutes_a_year) == ("admitted", pytest.approx(1051.2))
    served = {each.name: each.served for each in found.failures}
    assert (served.pop("AB"), set(served.values())) == (False, {True})
    alone, both = found.causes
    assert (alone.name, alone.alone, alone.minutes_a_year) == ("AB", True, pytest.approx(525.6))
    assert ({both.name, *both.partners}, both.alone) == ({"north", "south"}, False)
    assert both.minutes_a_year == pytest.approx(0.999 * 0.01 * 0.02 * YEAR_MINUTES)
    # 0.001 f + 0.0002 f² is 0.002 at a factor f of 1.53, and 0.0018 + 0.0002 is 0.002.
    assert (found.margin, alone.most_probability) == (1.53, 0.0018)


@pytest.mark.parametrize("seed", seeds(8, quick=2))
@pytest.mark.parametrize("make", [random_plan, random_homed_plan])
def test_failures_minutes_and_margins_are_true(make, seed):
    plan = make(seed)
    plain = as_json(plan)
    risks = {name: down_with(plain, name) for name in risk_owners(plain)}
    for each in [each for each in plain["demands"] if each["admitted"]][:2]:
        found, alone = wanloom.explain(plan, each["id"]), plain | {"demands": [each]}
        flows_by_failure = {failure.name: failure.flows for failure in found.failures}
        assert all(f.served == reference.is_served(plain, each, risks[f.name]) for f in found.failures)
        for name, down in risks.items():
            for index, pair in enumerate(each["pairs"]):
                flows = [f for f in flows_by_failure.get(name, found.flows) if f.pair == index]
                truth = {
                    (switch, *key): share * bps
                    for switch, bps in reference.entry_shares(plain, pair, down).items()
                    for key, share in reference.shares(plain, each, index, down, switch).items()
                    if share > 1e-9
                }
                assert {(f.switch, f.links, f.reserved): f.bps for f in flows if f.links} == pytest.approx(truth)
                assert sum(f.bps for f in flows) == pytest.approx(pair["bandwidth_bps"])

        def margin_with(change, alone=alone, each=each):
            return reference.availabilities(with_chances(alone, change))[each["id"]] - each["required_availability"]

        outage = (1 - each["required_availability"] - margin_with(lambda _, p: p)) * YEAR_MINUTES
        assert found.outage_minutes_a_year == pytest.approx(outage, abs=1e-6)
        assert 0.9 * outage - 1e-6 <= sum(cause.minutes_a_year for cause in found.causes) <= outage + 1e-6
        assert all(c.alone != reference.is_served(plain, each, set(risks[c.name])) for c in found.causes)
        if factor := found.margin:
            assert (
                margin_with(lambda _, p, f=factor: p * f) > -1e-12 > margin_with(lambda _, p, f=factor: p * f * 1.012)
            )
        for name, most in ((cause.name, cause.most_probability) for cause in found.causes[:1]):
            at, above = (
                margin_with(lambda n, p, name=name, to=to: to if n == name else p) for to in (most, most * 1.011)
            )
            assert at > -1e-12
            assert most == 1 or above < 0


def test_a_plan_from_another_tool_is_explained_too(tmp_path):
    (tmp_path / "plan.json").write_text(json.dumps(plain := foreign_plan(3)))
    plan = wanloom.read_plan(tmp_path / "plan.json")
    for name, truth in reference.availabilities(plain).items():
        assert wanloom.explain(plan, name).outage_minutes_a_year == pytest.approx((1 - truth) * YEAR_MINUTES, abs=1e-6)


def test_a_rejected_demand_learns_what_it_could_have():
    demands = [demand("first", "A", "D", 7, 0.998), demand("second", "A", "D", 5, 0.998)]
    found = wanloom.explain(wanloom.plan(two_paths(), demands), "second")
    assert (found.verdict, found.most_bandwidth_bps) == ("rejected", 3e9)
    assert found.bottleneck.startswith("link AC is full from A while AB is down (3 Gbps free, 5 Gbps needed)")
    assert found.best_target == 0.9599  # That of the upper path, rounded down.


def test_a_target_out_of_reach_gets_the_best_that_is_not():
    found = wanloom.explain(wanloom.plan(network(link("A", "B", p=0.001)), [demand("d", "A", "B", 1, 0.9999)]), "d")
    assert (found.most_bandwidth_bps, found.best_target) == (None, 0.999)
    assert "likeliest cut is the loss of AB" in found.bottleneck


@pytest.mark.parametrize("seed", [None, *seeds(12, quick=2)])
def test_what_is_offered_is_admitted_when_it_is_asked_for(seed):
    plan = wanloom.plan(*load(EXAMPLES / "abilene")) if seed is None else random_plan(seed)
    promised = [each.asked() for each in plan.demands if each.admitted]
    for asked in [each.asked() for each in plan.demands if not each.admitted][:3]:
        found, asked = wanloom.explain(plan, asked.id), asked.model_copy(update={"id": "again"})
        offers = [found.most_bandwidth_bps and with_bandwidth(asked, found.most_bandwidth_bps)]
        offers.append(found.best_target and asked.model_copy(update={"required_availability": found.best_target}))
        for offer in filter(None, offers):
            again = wanloom.plan(plan.network, [*promised, offer], previous=plan, recovery=plan.recovery, workers=1)
            assert all(each.admitted for each in again.demands)


def test_who_depends_on_a_link_and_what_more_would_admit():
    wan = network(link("A", "B", 4), link("B", "C", 20, name="north"), link("B", "C", 20, name="south"))
    demands = [demand("through", "A", "C", 4, 0.99), demand("safe", "B", "C", 1, 0.9999)]
    demands += [
        demand("small", "A", "B", 1, 0.99),
        demand("large", "A", "C", 3, 0.99),
        demand("never", "A", "B", 1, 0.9999),
    ]
    plan = wanloom.plan(wan, demands)
    found = wanloom.explain_link(plan, "AB")
    assert [(each.demand, each.reserved_bps, each.served_without) for each in found.dependents] == [
        ("through", 4e9, False)
    ]
    assert [(each.src, each.traffic_bps, each.most_reserved_bps) for each in found.directions] == [
        ("A", 4e9, 4e9),
        ("B", 0, 0),
    ]
    assert [(each.added_bps, each.admits) for each in found.additions] == [(1e9, ("small",)), (4e9, ("small", "large"))]
    wider = wanloom.plan(widened(wan, "AB", 4e9), demands, previous=plan)
    assert [each.id for each in wider.demands if not each.admitted] == ["never"]
    north = wanloom.explain_link(plan, "north", add_bps=[1e12])
    assert ({each.demand: each.served_without for each in north.dependents}["safe"], north.additions[0].admits) == (
        True,
        (),
    )


def test_the_command(tmp_path):
    wanloom.write_plan(wanloom.plan(*load(EXAMPLES / "abilene")), path := tmp_path / "plan.json")
    printed = executable("explain", path, "records").stdout
    assert all(
        words in printed for words in ("records is admitted.", "down: NOT served", "526  Atlanta-Washington down")
    )
    assert "At 200 Mbps: a target of 99.97" in cli("explain", tmp_path, "branch-office").stdout
    assert "records: 1.5 Gbps" in cli("explain", path, "--link", "Atlanta-Washington", "--add", "1G").stdout
    document = json.loads(cli("explain", path, "records", "--json").stdout)
    assert math.isclose(document["causes"][0]["minutes_a_year"], 525.6)
    for arguments, message in (
        (["record"], 'did you mean "records"'),
        (["Atlanta-Houston"], "write --link"),
        ([], "either"),
    ):
        done = cli("explain", path, *arguments)
        assert (done.returncode, message in done.stderr) == (2, True)


def test_what_is_only_carried_or_untrue_is_never_called_admitted(tmp_path):
    carried = wanloom.plan(two_paths(), [demand("d", "A", "D", 15, 0.9999)], scheme="swan")
    wanloom.write_plan(carried, tmp_path / "plan.json")
    printed = cli("explain", tmp_path, "d").stdout
    assert (printed.startswith("d is carried, with no promise."), "admitted" in printed) == (True, False)
    plan = wanloom.plan(two_paths(), [demand("d", "A", "D", 1, 0.9)])
    boast = plan.model_copy(update={"demands": (plan.demands[0].model_copy(update={"availability": 1.0}),)})
    for ask in (lambda: wanloom.explain(boast, "d"), lambda: wanloom.explain_link(boast, "AB")):
        with pytest.raises(wanloom.CheckError):
            ask()


@pytest.fixture(scope="module")
def homed():
    demands = [
        demand("out", "A", "B", 6, 0.9999),
        demand("back", "B", "A", 6, 0.9999),
        demand("more", "A", "B", 5, 0.99),
    ]
    return wanloom.plan(dual_homed(), demands)


def test_who_depends_on_a_home_a_switch_or_a_site(homed):
    home, switch, site = (wanloom.explain_link(homed, name) for name in ("lan@A2", "A1", "A"))
    assert [each.kind for each in (home, switch, site)] == ["home", "switch", "site"]
    # Nothing enters at the second home, but it must hold all that may. No pair leaves by it with more than its 6 Gbps.
    entering, leaving = home.directions
    assert (entering.src, entering.traffic_bps, entering.most_reserved_bps) == ("lan", 0, 6e9)
    assert (leaving.src, leaving.capacity_bps, leaving.most_reserved_bps) == ("A2", 10e9, 6e9)
    assert {each.over for each in switch.directions} == {"A1-A2", "A1-B1", "lan@A1"}
    assert {each.demand: each.served_without for each in switch.dependents} == {"out": True, "back": True}
    assert {each.demand: each.served_without for each in site.dependents} == {"out": False, "back": False}
    assert ([each.admits for each in home.additions], switch.additions) == ([(), ()], ())
    with pytest.raises(wanloom.InputError, match="no capacity"):
        wanloom.explain_link(homed, "A1", add_bps=[1e9])


def test_a_wider_home_admits_what_it_kept_out(homed):
    plan = wanloom.plan(widened(homed.network, "lan@A1", 10e9), [each.asked() for each in homed.demands])
    found = wanloom.explain_link(plan, "lan@A2", add_bps=[0.5e9, 1e9])
    assert [each.admits for each in found.additions] == [(), ("more",)]


def test_the_commands_name_switches_homes_and_sites(homed, tmp_path):
    wanloom.write_plan(homed, path := tmp_path / "plan.json")
    printed = cli("explain", path, "out").stdout
    assert all(words in printed for words in ("A down: NOT served", "6 Gbps has no home to enter at", "5.26  A down"))
    assert cli("explain", path, "--link", "A1").stdout.startswith("A1 is a switch of A, and fails by itself 0.2%")
    assert "It has no failover table" in cli("explain", path, "--link", "lan@A1").stdout
    assert "for the switch, write --link A1" in cli("explain", path, "A1").stderr
    assert "4 switches at 2 sites. Certificates count failures of links, 1 site, 4 sw" in cli("check", path).stdout
    assert "Compiled ovs for 4 switches" in cli("compile", path, "-o", tmp_path / "out", "--target", "ovs").stdout


def test_a_pair_that_enters_elsewhere_has_moved(homed):
    near, far = homed.network.sites
    lan = near.attachments[0].model_copy(update={"homes": near.attachments[0].homes[::-1]})
    sites = (near.model_copy(update={"attachments": (lan,)}), far)
    turned = homed.model_copy(update={"network": homed.network.model_copy(update={"sites": sites})})
    assert differences(homed, homed) == []
    assert differences(homed, turned) == [Difference("out", "moved", "from entering at A1 to A2")]


def test_a_rejected_demand_may_be_diverse_from_another_that_was_rejected():
    second = demand("second", "A", "B", 12, 0.99).model_copy(update={"diverse_from": ("first",)})
    plan = wanloom.plan(dual_homed(), [demand("first", "A", "B", 11, 0.99), second])
    assert wanloom.explain(plan, "second").most_bandwidth_bps == 10e9
    assert [each.admits for each in wanloom.explain_link(plan, "A1-B1").additions] == [(), ()]


def test_only_the_demand_that_was_changed_is_modified(homed):
    asked = [demand("out", "A", "B", 6, 0.9999), demand("back", "B", "A", 5, 0.9999)]
    found = differences(homed, wanloom.plan(dual_homed(), asked, previous=homed))
    assert {(each.demand, each.kind) for each in found} - {("out", "failover")} == {("back", "modified")}


@pytest.mark.parametrize("naming", [0, 1])
def test_more_capacity_admits_only_one_of_two_that_must_be_diverse(naming):
    demands = [demand("one", "A", "B", 11, 0.99), demand("other", "A", "B", 11, 0.99)]
    demands[naming] = demands[naming].model_copy(update={"diverse_from": (demands[1 - naming].id,)})
    plan = wanloom.plan(network(link("A", "B")), demands)
    assert wanloom.explain_link(plan, "AB", add_bps=[90e9]).additions[0].admits == ("one",)


def test_what_a_promise_is_diverse_from_is_offered_nothing_on_its_link():
    first = demand("first", "A", "B", 1, 0.99).model_copy(update={"diverse_from": ("second",)})
    found = wanloom.explain(
        wanloom.plan(network(link("A", "B")), [first, demand("second", "A", "B", 1, 0.99)]), "second"
    )
    assert (found.verdict, found.most_bandwidth_bps, "first" in found.bottleneck) == ("rejected", None, True)


@pytest.mark.parametrize("gbps", [0, 10])
def test_what_is_yet_to_be_added_is_no_room_for_anyone(gbps):
    wan = network(link("A", "B", gbps))
    plan = wanloom.plan(wan, [demand(f"d{number}", "A", "B", 10, 0.9) for number in range(5)])
    found, first = wanloom.explain_link(plan, "AB", add_bps=[25e9, 9e9, 10e9]), gbps // 10
    assert found.fit_already == ()
    assert [each.admits for each in found.additions] == [(), (f"d{first}",), (f"d{first}", f"d{first + 1}")]
