"""rollback, and trace on live switches."""

import json
import shutil

import pytest

import wanloom
from tests.changes import bundles, swap
from tests.live import on_both
from tests.operating import TARGET_BY_BACK_END, empty_switches
from tests.support import GOLDEN, cli, demand, link, network
from wanloom.compiler.bundle import read_bundle
from wanloom.compiler.transition import first_clash
from wanloom.model.plan import PairKey
from wanloom.runtime.updating.bundle_history import read_history
from wanloom.runtime.updating.state_folder import StateFolder

WAN = network(link("A", "B"), link("A", "C"), link("C", "B"))


def one_of(number):
    return demand(f"d{number}", "A", "BC"[number % 2], 1, 0.9999, match=f"dst=10.{number}.0.0/16")


@on_both
def test_any_earlier_plan_comes_back_without_loss_though_its_ids_were_used_again(on, tmp_path):
    folders, plan = [], None
    for number in range(1, 4):
        plan = wanloom.plan(WAN, [one_of(0), one_of(number)], previous=plan)
        options = {"targets": [TARGET_BY_BACK_END[on]], "previous": folders[-1] if folders else None}
        folders.append(wanloom.compile_bundle(plan, tmp_path / str(number), **options).folder)
    assert first_clash(read_bundle(folders[2]), read_bundle(folders[0]))
    with empty_switches(folders[0], on, tmp_path) as live:
        for folder in folders:
            live.apply(folder)
        assert len(json.loads(cli("rollback", live.inventory, "--list", "--json").stdout)["bundles"]) == 3
        assert "Nothing was written" in cli("rollback", live.inventory, "--dry-run").stdout
        assert "has 2 earlier bundles" in cli("rollback", live.inventory, "--to", "3").stderr
        assert live.lost_during(folders[0], [PairKey("d0", 0)], lambda: wanloom.rollback(live.inventory, 2)) == 0
        now = wanloom.bundle_history(live.inventory)[0].folder
        assert wanloom.diff(folders[0] / "plan.json", now).is_same
        assert live.strays(now) == set()
        assert "hold the plan of 1 bundle ago" in cli("rollback", live.inventory).stdout
        assert live.strays(folders[2]) == set()


@on_both
def test_trace_reads_what_the_switches_hold(on, tmp_path):
    old, new = bundles(swap(gbps=3), tmp_path, TARGET_BY_BACK_END[on])
    with empty_switches(old, on, tmp_path) as live:
        assert not wanloom.trace(old, "A", "dst=10.0.0.1", inventory=live.inventory).is_delivered
        live.apply(old)
        for packet in ("dst=10.0.0.1", "dst=10.1.0.1"):
            assert wanloom.trace(old, "A", packet, inventory=live.inventory) == wanloom.trace(old, "A", packet)
        live.apply(new)
        found = wanloom.trace(old, "A", "dst=10.0.0.1", inventory=live.inventory)
        assert (
            found.paths
            == wanloom.trace(new, "A", "dst=10.0.0.1").paths
            != wanloom.trace(old, "A", "dst=10.0.0.1").paths
        )


def test_ten_are_kept_from_a_folder_that_had_no_history_and_a_damaged_one_holds_up_no_change(tmp_path):
    record = StateFolder(tmp_path / "state")

    def hold(number):
        folder = wanloom.compile_bundle(wanloom.plan(WAN, [one_of(number)]), tmp_path / "out", targets=["ovs"]).folder
        record.note_holding(read_bundle(folder))
        return record.current.name

    names = [hold(0)]
    (record.folder / "history.json").unlink()
    names += map(hold, range(1, 11))
    history = read_history(record.folder, names[-1])
    assert ([each.name for each in history], history[-1].since, bool(history[0].since)) == (names[::-1], None, True)
    names.append(hold(11))
    assert sorted(path.name for path in (record.folder / "bundles").iterdir()) == sorted(names[1:])
    (record.folder / "history.json").write_text("{")
    with pytest.raises(wanloom.InputError, match=r"history\.json"):
        read_history(record.folder, names[-1])
    latest = hold(12)
    assert [each.name for each in read_history(record.folder, latest)] == [latest, names[-1]]


def test_a_stored_history_opens(tmp_path):
    shutil.copy(GOLDEN / "history-1.json", tmp_path / "history.json")
    (tmp_path / "bundles" / ("b" * 16)).mkdir(parents=True)
    found = [(each.name[0], each.since and each.since.year) for each in read_history(tmp_path, "a" * 16)]
    assert found == [("a", 2027), ("b", None)]
