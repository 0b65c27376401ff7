"""What only very large plans meet, with the limits lowered to reach it."""

import pytest

import wanloom
from benchmarks.workloads import admitted_bps, generated
from tests.support import require_independent_check
from wanloom.formats import plan_file
from wanloom.planner.carrying import flow_lp
from wanloom.planner.pipeline import plan_size

SWAN = "swan:goal=throughput,paths=4"


@pytest.mark.parametrize("fill", [0.1, 0.8, 5])
def test_the_method_of_multipliers_is_as_near_the_optimum_as_it_says(fill, monkeypatch, tmp_path):
    case = generated("sndlib/nobel-eu", 300, fill)
    exact = wanloom.plan(*case, scheme=SWAN, recovery="none")
    monkeypatch.setattr(flow_lp, "_MAX_SIMPLEX_ENTRIES", 0)
    near = wanloom.plan(*case, scheme=SWAN, recovery="none")
    assert not exact.figures
    assert 0.999 <= near.figures["share_of_optimum"] <= 1
    assert admitted_bps(near) >= (near.figures["share_of_optimum"] - 1e-4) * admitted_bps(exact)
    require_independent_check(near, tmp_path)


@pytest.mark.parametrize("scheme", ["bate", SWAN])
def test_a_plan_with_too_many_backups_has_none_and_says_so(scheme, monkeypatch, tmp_path):
    case = generated("sndlib/polska", 40)
    whole = wanloom.plan(*case, scheme=scheme)
    monkeypatch.setattr(plan_size, "MAX_BACKUPS", 10)
    with pytest.warns(UserWarning, match="this plan has no local backups"):
        plan = wanloom.plan(*case, scheme=scheme)
    assert whole.backups
    assert not plan.backups
    assert admitted_bps(plan) == admitted_bps(whole)
    assert any(table.changes for table in plan.failover)
    require_independent_check(plan, tmp_path)
    assert wanloom.verify(wanloom.compile_bundle(plan, tmp_path / "out").folder, on="model").ok


def test_a_plan_that_is_too_large_to_read_again_is_written_with_a_warning(three_sites_plan, monkeypatch, tmp_path):
    monkeypatch.setattr(plan_file, "MAX_OWN_BYTES", 100)
    with pytest.warns(UserWarning, match="won't read it again"):
        wanloom.write_plan(three_sites_plan, tmp_path / "plan.json")
    assert wanloom.read_plan(tmp_path / "plan.json") == three_sites_plan
