import random
import statistics
from datetime import UTC, datetime, timedelta

import pytest

import wanloom
from tests import reference
from tests.generators import case, random_demands, random_homed_network, random_network, seeds, with_path_rules
from tests.planner.test_carried_homes import two_planes
from tests.support import as_json, demand, link, network, two_paths
from wanloom.model.certificates.availability import certify
from wanloom.model.certificates.risks import Risks, risks_of
from wanloom.model.completion.classification import complete_input
from wanloom.model.demand import CLASSES
from wanloom.planner.pipeline.scheme_registry import choose
from wanloom.planner.simulation.estimates import estimate, t_quantile
from wanloom.planner.simulation.scheme_runner import SchemeRunner

ONE_LINK = network(link("A", "B", p=0))
SCHEMES = ["bate", "bate:recovery=none", "bate:recovery=sentinel", "swan", "ffc", "teavar"]


def during(each, first_day, last_day, **terms):
    start, end = (datetime(2027, 1, 1, tzinfo=UTC) + timedelta(days=day) for day in (first_day, last_day))
    return each.model_copy(update={"start": start, "end": end, **terms})


@pytest.mark.parametrize("seed", seeds(5, quick=2))
@pytest.mark.parametrize("scheme", SCHEMES)
def test_in_every_state_the_simulator_delivers_what_the_plan_would(scheme, seed):
    chance = random.Random(seed)
    wan = random_network(chance)
    demands = [d.model_copy(update={"traffic_class": chance.choice(CLASSES[:2])}) for d in random_demands(chance, wan)]
    require_deliveries_of_plan(wan, demands, scheme)


@pytest.mark.parametrize(("seed", "scheme"), [case(s, SCHEMES[s % 6], is_quick=s in (6, 8, 9)) for s in range(18)])
def test_so_it_does_with_homes_and_path_rules(seed, scheme):
    chance = random.Random(seed)
    wan = random_homed_network(chance)
    demands = with_path_rules(chance, random_demands(chance, wan))
    demands = [each.model_copy(update={"traffic_class": chance.choice(CLASSES[:2])}) for each in demands]
    require_deliveries_of_plan(*complete_input(wan, demands), scheme, most_states=300)


def require_deliveries_of_plan(wan, demands, scheme, most_states=None):
    plan, controller = as_json(wanloom.plan(wan, demands, scheme=scheme)), SchemeRunner(wan, choose(scheme, {}))
    granted = {each.id: each.bandwidth_bps for each in demands if controller.arrive(each)} | controller.reschedule()
    for down, _ in reference.states(plan).most_common(most_states):
        delivered = granted | controller.short_of_grant(down)
        for each in plan["demands"]:
            expected = sum(
                min(share_bps, sum(reference.live_reservations(plan, each, index, down, switch).values()))
                for index, pair in enumerate(each["pairs"])
                for switch, share_bps in reference.entry_shares(plan, pair, down).items()
            )
            assert delivered.get(each["id"], 0) == pytest.approx(expected, rel=2e-6)


@pytest.mark.slow
def test_long_stays_achieve_their_certificates_and_less_under_stress():
    group = wanloom.RiskGroup(name="duct", links=["AB", "AC"], failure_probability=0.01)
    wan = two_paths().model_copy(update={"risk_groups": (group,)})
    demands = [during(demand("d", "A", "D", 12, 0.9), 0, 300)]
    certificate = wanloom.plan(wan, demands).demands[0].availability
    for result in wanloom.simulate(wan, demands, runs=8, stress=[0.5, 3]).results:
        found = result.targets[0].availability
        assert found.low < found.mean < found.high
        assert 1 - found.mean == pytest.approx(1 - certificate**result.stress, rel=0.06)
        assert result.promises_kept.mean == (result.stress < 3)


@pytest.mark.parametrize("scheme", ["bate", "swan:recovery=rescale"])
def test_switches_sites_and_homes_fail_as_often_as_the_certificate_counts_on(scheme):
    wan = two_planes(switch_p=0.05, site_p=0.01, home_p=0.03, link_p=0)
    plan = wanloom.plan(wan, [asked := demand("d", "B", "A", 4, 0.9)], scheme=scheme)
    demands = [during(asked, 0, 50)]
    for result in wanloom.simulate(wan, demands, [scheme], runs=2, stress=[2], workers=1).results:
        stressed = two_planes(*(1 - (1 - p) ** result.stress for p in (0.05, 0.01, 0.03)), link_p=0)
        expected = certify(plan, Risks(plan.network, risks_of(stressed)))["d"]
        assert 1 - result.targets[0].availability.mean == pytest.approx(1 - expected, rel=0.15)
        assert result.max_utilisation.mean <= 0.4


def test_a_carried_demand_gives_way_at_once_to_a_promise_that_fills_its_home():
    runner = SchemeRunner(complete_input(two_planes(home_gbps=6), [])[0], choose("bate", {}))
    runner.arrive(demand("bulk", "A", "B", 5, 0.9).model_copy(update={"traffic_class": "elastic"}))
    assert runner.reschedule() == {"bulk": 5e9}
    assert runner.arrive(demand("promise", "A", "B", 4, 0.9))
    assert runner.short_of_grant(frozenset()) == {"bulk": pytest.approx(2e9)}


def test_a_copy_is_diverse_from_the_latest_copy_of_its_partner():
    demands = [
        demand("x", "A", "B", 0.1, 0.9),
        demand("y", "A", "B", 0.1, 0.9).model_copy(update={"diverse_from": ("x",)}),
    ]
    outcomes = wanloom.simulate(ONE_LINK, demands, runs=1, stress=[]).results[0].outcomes
    assert {each.verdict for each in outcomes} == {"admitted", "rejected"}


def test_a_timeline_is_admitted_in_order_of_arrival_and_room_is_freed():
    asked = [("late", 5, 8), ("first", 0, 6), ("next", 6, 10)]
    demands = [during(demand(name, "A", "B", 8, 0.9, price=10), *days) for name, *days in asked]
    found = wanloom.simulate(ONE_LINK, demands, runs=1, stress=[])
    (result,) = found.results
    assert (found.days, found.is_timeline, found.arrivals) == (10, True, 3)
    verdicts = [(each.demand, each.verdict, each.availability, each.profit) for each in result.outcomes]
    assert verdicts == [("first", "admitted", 1, 10), ("late", "rejected", 0, 0), ("next", "admitted", 1, 10)]
    figures = (result.admitted, result.granted, result.profit, result.fairness, result.mean_utilisation)
    assert [each.mean for each in figures] == pytest.approx([2 / 3, 10 / 13, 20, 2 / 3, 0.4])
    assert result.admitted.low is None


def test_a_carried_demand_gives_way_at_once_and_gains_at_the_next_round():
    tiers = (wanloom.RefundTier(below=0.99, refund=0.1), wanloom.RefundTier(below=0.7, refund=0.5))
    bulk = during(demand("bulk", "A", "B", 8, 0.99, price=100), 0, 10, traffic_class="elastic", refund_tiers=tiers)
    demands = [bulk, during(demand("promise", "A", "B", 6, 0.9), 1, 3)]

    def outcome(days):
        return wanloom.simulate(ONE_LINK, demands, runs=1, reschedule_s=days * 86400).results[0].outcomes[0]

    at_once, slow = outcome(0), outcome(2.5)
    assert (at_once.availability, at_once.delivered, at_once.profit) == pytest.approx((0.8, 0.9, 81))
    assert (slow.availability, slow.delivered, slow.granted) == pytest.approx((0.6, 0.8, 0.875))
    assert slow.profit == pytest.approx(87.5 / 2)


@pytest.mark.more_cases
def test_poisson_arrivals_are_refused_as_often_as_erlang_says():
    """Five fit, and four are offered."""
    demands = [demand("d", "A", "B", 2, 0.9)]
    found = wanloom.simulate(ONE_LINK, demands, days=10, interval_s=900, duration_s=3600, workers=1)
    assert found.arrivals == pytest.approx(4 * 964, rel=0.05)
    assert 1 - found.results[0].admitted.mean == pytest.approx(0.199, abs=0.03)


@pytest.mark.more_cases
def test_matrices_give_ends_and_bandwidths_and_add_up_to_one_on_average(tmp_path):
    rows = "time;From;To;traffic (Gbps)\nday;A;B;4\n\uff44ay;B;A;2\nday;A;A;9\nnight;A;B;1,5\nnight;B;A;0,5\n"
    (tmp_path / "matrices.csv").write_text(rows)
    matrices = wanloom.read_matrices(tmp_path / "matrices.csv", ONE_LINK)
    demands = [demand("d", "A", "B", 1, 0.9, price=10)]
    result = wanloom.simulate(ONE_LINK, demands, matrices=matrices, days=900, workers=1).results[0]
    assert {(each.bandwidth_bps, each.price) for each in result.outcomes} == {(8e8, 8), (4e8, 4), (3e8, 3), (1e8, 1)}
    assert result.mean_utilisation.mean == pytest.approx(4 / 20, rel=0.1)


@pytest.mark.parametrize(
    ("rows", "message"),
    [("A,C,1G", ":2: .*no site"), ("A,B,1G\nA,B,2G", ":3: .*twice"), ("A,B,0", ":2: .*no traffic between two sites")],
)
def test_bad_matrices_name_line_and_cause(tmp_path, rows, message):
    (tmp_path / "matrices.csv").write_text(f"src,dst,bandwidth\n{rows}\n")
    with pytest.raises(wanloom.InputError, match=message):
        wanloom.read_matrices(tmp_path / "matrices.csv", ONE_LINK)


@pytest.mark.slow
def test_each_run_draws_its_own_weibull_probabilities():
    demands = [during(demand("d", "A", "B", 1, 0), 0, 30)]
    (result,) = wanloom.simulate(ONE_LINK, demands, runs=300, weibull=(0.8, 0.01), stress=[]).results
    losses = [1 - each.availability for each in result.outcomes]
    assert statistics.mean(losses) == pytest.approx(0.01133, rel=0.2)
    assert statistics.stdev(losses) > statistics.mean(losses)


def test_the_seed_alone_decides_and_all_schemes_meet_the_same_events(monkeypatch):
    def simulated(schemes, **options):
        return wanloom.simulate(two_paths(), [demand("d", "A", "D", 3, 0.99)], schemes, days=30, runs=2, **options)

    alone = simulated(["bate"], stress=[]).results[0]
    with monkeypatch.context() as patch:
        patch.setattr("wanloom.executor.MIN_STEPS_FOR_PROCESSES", 0)  # Or no worker would start.
        assert simulated(["ffc", "bate"], stress=[4], workers=2).results[2] == alone
    assert simulated(["bate"], stress=[], seed=1).results[0] != alone
    others = simulated(["swan"], stress=[], reschedule_s=0).results[0].outcomes
    assert [(each.start_s, each.end_s) for each in others] == [(each.start_s, each.end_s) for each in alone.outcomes]


def test_intervals_follow_students_t():
    assert [t_quantile(n) for n in (1, 2, 3, 4, 9, 100)] == pytest.approx(
        [12.706, 4.303, 3.182, 2.776, 2.262, 1.984], abs=1e-3
    )
    found = estimate([0.4, 0.5, 0.6])
    assert (found.low, found.mean, found.high) == pytest.approx((0.2516, 0.5, 0.7484), abs=1e-4)


def test_a_run_with_no_arrival_is_no_error():
    found = wanloom.simulate(ONE_LINK, [demand("d", "A", "B", 1, 0.9)], days=1e-6, interval_s=1e9, duration_s=1)
    assert (found.arrivals, found.results[0].outcomes) == (0, ())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"days": 0}, "days is 0"),
        ({"days": float("nan")}, "days is nan"),
        ({"runs": 0}, "runs is 0"),
        ({"stress": [-1]}, "a stress is -1"),
        ({"weibull": (0, 0.1)}, "shape is 0"),
        ({"interval_s": 0.001}, "arrivals, above"),
        ({"repair_s": 0.001}, "faults, above"),
        ({"matrices": [{("A", "X"): 1}]}, "no site"),
        ({"schemes": ["bate:admission=batch"]}, "online or fixed"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(wanloom.InputError, match=message):
        wanloom.simulate(two_paths(), [demand("d", "A", "D", 3, 0.99)], **options)
