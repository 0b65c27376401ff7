import math

import pytest

import wanloom
from tests import reference
from tests.generators import foreign_plan, seeds
from tests.support import demand, link, network
from wanloom.model.certificates import availability, risks


@pytest.mark.parametrize("seed", seeds(60, quick=10))
def test_certificates_of_arbitrary_plans_equal_brute_force(seed):
    plan = foreign_plan(seed)
    audit = wanloom.check(wanloom.Plan.model_validate(plan))
    assert audit.faults == ()
    assert audit.availability_by_demand == pytest.approx(reference.availabilities(plan), abs=1e-13)


@pytest.mark.parametrize(("module", "limit", "value"), [(availability, "MAX_STEPS", 0), (risks, "MAX_CASES", 0)])
@pytest.mark.slow
def test_past_a_limit_certificates_are_lower_bounds(monkeypatch, module, limit, value):
    plans, gaps = list(map(foreign_plan, range(25))), []
    monkeypatch.setattr(module, limit, value)
    for plan in plans:
        bounds = availability.certify(wanloom.Plan.model_validate(plan))
        gaps += [truth - bounds[name] for name, truth in reference.availabilities(plan).items()]
    assert min(gaps) > -1e-13
    assert max(gaps) > 1e-9, "the limit was never reached"


def test_a_target_equal_to_the_availability_is_met():
    (planned,) = wanloom.plan(network(link("A", "B", p=0.001)), [demand("d", "A", "B", 1, 0.999)]).demands
    assert (planned.admitted, planned.availability) == (True, 0.999)


@pytest.mark.parametrize(("p", "admitted"), [(0, True), (1e-20, False), (1, False)])
def test_all_of_the_time_is_promised_only_if_nothing_can_fail(p, admitted):
    assert wanloom.plan(network(link("A", "B", p=p)), [demand("d", "A", "B", 1, 1)]).demands[0].admitted == admitted


def test_a_demand_with_many_protected_pairs_gets_a_tight_certificate():
    count, p = 12, 0.01
    links = [link("hub", f"s{i}", p=p, name=f"{side}{i}") for i in range(count) for side in "xy"]
    pairs = [wanloom.Pair(src="hub", dst=f"s{i}", bandwidth_bps=1e9) for i in range(count)]
    asked = wanloom.Demand(id="d", required_availability=0.998, pairs=pairs)
    (planned,) = wanloom.plan(network(*links), [asked], recovery="none").demands
    assert planned.availability == pytest.approx(math.pow(1 - p * p, count), abs=1e-13)
