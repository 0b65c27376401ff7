"""What failing sites and a second plane cost, and what an overlay wins back."""

import random
import warnings

import pytest

import wanloom
from benchmarks.measuring import seconds
from tests.support import SHARED, needs_shared, require_independent_check
from wanloom.model.rates import is_served
from wanloom.planner.online.recompute import recompute

pytestmark = needs_shared
TWO_PLANES = {"planes": 2, "switch_failure_probability": 5e-4}


def planned(name, **assumed):
    folder = SHARED / "workloads" / name
    with warnings.catch_warnings(action="ignore"):
        found = wanloom.read_inputs(
            folder / "network.yaml", folder / "demands.csv", assume=wanloom.Assumptions(**assumed)
        )
    return wanloom.plan(found.network, found.demands)


def admitted_share(plan):
    return sum(each.bandwidth_bps for each in plan.demands if each.admitted) / sum(
        d.bandwidth_bps for d in plan.demands
    )


@pytest.mark.parametrize("name", ["b4", "ibm", "att"])
def test_what_failing_sites_and_switches_cost(name, tmp_path):
    plans = [planned(name), planned(name, site_failure_probability=2e-5), planned(name, **TWO_PLANES)]
    links, sites, planes = map(admitted_share, plans)
    highest = sum(each.admitted for each in plans[2].demands if each.required_availability == 0.9999)
    print(f"\n{name}: {links:.2%}, with failing sites {sites:.2%}, on two planes {planes:.2%}, {highest} at 99.99%")
    for plan in plans[1:]:
        require_independent_check(plan, tmp_path)
    assert (links - sites <= 0.01, links - planes <= 0.02, highest > 0) == (True, True, True)


def test_two_planes_take_at_most_three_times_as_long(tmp_path):
    one, two = (
        seconds(lambda: wanloom.compile_bundle(planned("att", **assumed), tmp_path))[0]  # noqa: B023
        for assumed in ({}, TWO_PLANES)
    )
    print(f"\natt, planned and compiled: {one:.1f} s on one plane, {two:.1f} s on two")
    assert two <= 3 * one


def test_an_overlay_serves_nearly_what_a_fresh_plan_does():
    """The fresh plan is of the admitted demands, on the links that are left, none of which can fail."""
    plan, chance, served, slowest_s = planned("att"), random.Random(1), [], 0
    admitted = [each for each in plan.demands if each.admitted]
    for down in (frozenset(chance.sample(sorted(plan.network.link_by_name), 2)) for _ in range(20)):
        elapsed_s, overlaid = seconds(lambda: recompute(plan, down))  # noqa: B023
        left = tuple(k.model_copy(update={"failure_probability": 0}) for k in plan.network.links if k.name not in down)
        fresh = wanloom.plan(plan.network.model_copy(update={"links": left}), admitted, recovery="none")
        counts = [sum(is_served(own, each, down) for each in admitted) for own in (plan, overlaid or plan)]
        served.append([count / sum(each.admitted for each in fresh.demands) for count in counts])
        slowest_s = max(slowest_s, elapsed_s)
    tables, overlays = (min(own) for own in zip(*served, strict=True))
    print(f"\nAt worst, tables serve {tables:.1%} and overlays {overlays:.1%} of a fresh plan, in {slowest_s:.2f} s")
    assert (overlays >= 0.98, slowest_s < 2) == (True, True)
