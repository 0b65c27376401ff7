"""The Planner object."""

import random
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

import pytest

import wanloom
from benchmarks.workloads import generated
from tests.generators import random_demands, random_network, require_true_promises, seeds
from tests.support import demand, link, network, reserved, two_paths
from wanloom.formats.plan_file import format_plan


@pytest.fixture
def planner():
    return wanloom.Planner(network(link("A", "B"), link("A", "C"), link("C", "B")))


def test_admit_release_and_reschedule(planner):
    assert planner.admit(demand("early", "A", "B", 10, 0.9)) == wanloom.Decision(True, 0.999)
    assert planner.admit(demand("picky", "A", "B", 10, 0.9, avoid=["C"])).moved == ("early",)
    refused = planner.admit(demand("late", "A", "B", 1, 0.9))
    assert (refused.admitted, refused.reason.startswith("link AB is full")) == (False, True)
    planner.release("picky")
    assert reserved(planner.plan(), "early") == {"ACB": 10}
    assert (planner.reschedule(), reserved(planner.plan(), "early")) == (("early",), {"AB": 10})
    assert [each.id for each in planner.demands] == ["early"]


def test_a_refused_increase_keeps_the_old_promise(planner):
    planner.admit(demand("d", "A", "B", 5, 0.9999))
    before = format_plan(planner.plan())
    assert not planner.modify(demand("d", "A", "B", 15, 0.9999)).admitted
    assert format_plan(planner.plan()) == before
    assert planner.modify(demand("d", "A", "B", 10, 0.9999)).admitted
    assert (reserved(planner.plan(), "d"), reserved(planner.plan(), "d", ["AB"])) == ({"AB": 10}, {"ACB": 10})


@pytest.mark.slow
def test_it_decides_as_a_file_does_and_what_if_leaves_no_trace():
    wan, demands = generated("sndlib/polska", 150, fill=0.9)
    asking, plain, chance = wanloom.Planner(wan), wanloom.Planner(wan), random.Random(0)
    for each in demands:
        asking.what_if(chance.choice(demands))
        assert asking.what_if(each) == asking.admit(each) == plain.admit(each)
    assert format_plan(asking.plan()) == format_plan(plain.plan())
    assert [each.id for each in plain.demands] == [
        each.id for each in wanloom.plan(wan, demands).demands if each.admitted
    ]


@pytest.mark.parametrize("seed", seeds(20, quick=3))
def test_any_sequence_of_calls_keeps_every_promise(seed):
    chance = random.Random(seed)
    wan = random_network(chance)
    planner, held = wanloom.Planner(wan, scheduling=chance.choice(["bandwidth", "availability"])), {}
    for each in (each for _ in range(4) for each in random_demands(chance, wan)):
        if seed % 2:
            days = sorted(chance.sample(range(1, 6), 2))
            each = each.model_copy(
                update=dict(zip(("start", "end"), (datetime(2027, 1, n, tzinfo=UTC) for n in days), strict=True))
            )
        if each.id in held and chance.random() < 0.4:
            planner.release(held.pop(each.id).id)
        elif (planner.modify if each.id in held else planner.admit)(each).admitted:
            held[each.id] = each
        if chance.random() < 0.2:
            planner.reschedule()
            require_true_promises(planner.plan(at=each.start))
    assert set(planner.demands) == set(held.values())
    for name in held:
        planner.release(name)
    residual = planner._admitted.residual
    assert len(residual.times) == 1
    assert all((residual.free_in(table) == residual.capacity_bps).all() for table in range(residual.table_count))


@pytest.mark.slow
def test_it_goes_on_from_a_stored_plan():
    wan, demands = generated("sndlib/polska", 60, fill=0.4)
    old = wanloom.plan(wan, demands[:-1])
    planner = wanloom.Planner(wan, previous=old)
    assert wanloom.differences(old, planner.plan()) == []
    assert planner.admit(demands[-1]).admitted
    assert {each.kind for each in wanloom.differences(old, planner.plan())} <= {"admitted", "failover"}
    with pytest.raises(wanloom.CheckError, match="can't be kept"):
        wanloom.Planner(wan, previous=old, overhead=0.9)


def test_threads_never_overbook(planner):
    with ThreadPoolExecutor(8) as threads:
        decisions = list(threads.map(planner.admit, [demand(f"d{i}", "A", "B", 1, 0.9) for i in range(64)]))
    assert sum(each.admitted for each in decisions) == len(planner.plan().demands) == 20


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: p.admit(demand("web", "A", "B", 1, 0.9)), "is admitted already"),
        (lambda p: p.admit(demand("x", "A", "Z", 1, 0.9)), "no site of the network"),
        (lambda p: p.admit(demand("x", "A", "B", 0, 0.9)), "no bandwidth"),
        (lambda p: p.admit(demand("x", "A", "C", 1, 0.9, match="dst=192.168.0.0/16")), "could claim the same packet"),
        (lambda p: p.modify(demand("x", "A", "B", 1, 0.9)), '"x" is no admitted demand'),
        (lambda p: p.release("wbe"), 'did you mean "web"'),
    ],
)
def test_a_faulty_request_is_bad_input_and_changes_nothing(planner, call, message):
    planner.admit(demand("web", "A", "B", 1, 0.9, match="dst=192.168.0.0/16"))
    before = format_plan(planner.plan())
    with pytest.raises(wanloom.InputError, match=message):
        call(planner)
    assert format_plan(planner.plan()) == before


def test_a_planner_holds_no_more_pairs_than_can_be_planned(monkeypatch):
    monkeypatch.setattr("wanloom.planner.online.incremental.MAX_PAIRS", 2)
    planner = wanloom.Planner(two_paths())
    decisions = [planner.admit(demand(name, "A", "D", 1, 0.9)) for name in "xyz"]
    assert [each.reason for each in decisions] == [None, None, "the demands would have more than the limit of 2 pairs"]
    assert planner.modify(demand("y", "A", "D", 2, 0.9)).admitted
    planner.release("x")
    assert planner.admit(demand("z", "A", "D", 1, 0.9)).admitted
