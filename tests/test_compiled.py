"""The compiled modules do just what their source does, and keep no memory."""

import os
import shutil
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import wanloom
from benchmarks.workloads import generated, write_files
from tests.support import EXAMPLES, ROOT, cli, executable, load, snapshot
from wanloom import vectors
from wanloom.planner.pipeline import planning
from wanloom.planner.placement.option_costs import ReclaimableCapacity

NUMBERS = st.sets(st.integers(0, 60)).map(sorted)


@pytest.mark.slow
@pytest.mark.skipif(not vectors.IS_COMPILED and not os.environ.get("CI"), reason="nothing is compiled here")
def test_the_interpreter_gives_the_same_bytes(tmp_path):
    assert vectors.IS_COMPILED
    shutil.copytree(ROOT / "src/wanloom", tmp_path / "source/wanloom", ignore=shutil.ignore_patterns("*.so"))
    files = write_files(*generated("sndlib/polska", 60, fill=0.7), tmp_path)
    words = "run", *files, "--on", "model", "--planes", "2", "-o"
    interpreted = executable(*words, tmp_path / "a/out", env=os.environ | {"PYTHONPATH": str(tmp_path / "source")})
    assert interpreted.returncode == cli(*words, tmp_path / "b/out").returncode == 0
    assert any((tmp_path / "source").rglob("graph.py"))
    assert snapshot(tmp_path / "a") == snapshot(tmp_path / "b")


def test_an_array_that_is_passed_to_compiled_code_is_freed():
    values = np.zeros(100_000, np.int64)
    tracemalloc.start()
    try:
        for _ in range(20):
            vectors.least_at(vectors.ints(values), (0,))
            ReclaimableCapacity(vectors.ints(values), vectors.ints(values)).normal_bps = vectors.ints(values)
        assert tracemalloc.get_traced_memory()[0] < values.nbytes
    finally:
        tracemalloc.stop()


@given(NUMBERS, NUMBERS)
def test_sorted_numbers_are_merged_and_found(first, second):
    own, other = vectors.ints(first), vectors.ints(second)
    assert list(vectors.union(own, other)) == sorted({*first, *second})
    assert list(vectors.places_in(own, other)) == ([first.index(n) for n in second] if {*second} <= {*first} else [])
    assert [vectors.place_in(own, n) for n in second] == np.searchsorted(first, second).tolist()


def test_a_list_will_do_where_a_copy_had_a_tuple(tmp_path):
    def with_lists(record, *names):
        return record.model_copy(update={name: list(getattr(record, name)) for name in names})

    network, demands = load(EXAMPLES / "three-sites")
    plan = wanloom.plan(with_lists(network, "links", "sites"), [with_lists(each, "pairs") for each in demands])
    assert plan == wanloom.plan(network, demands)
    tunnels = {name: with_lists(tunnel, "sites", "links") for name, tunnel in plan.tunnels.items()}
    failover = [with_lists(table, "changes", "down") for table in plan.failover]
    copy = with_lists(plan, "demands", "backups").model_copy(update={"tunnels": tunnels, "failover": failover})
    assert wanloom.verify(wanloom.compile_bundle(copy, tmp_path).folder, on="model").ok


def test_a_large_job_says_that_nothing_is_compiled(monkeypatch):
    monkeypatch.setattr(planning, "IS_COMPILED", False)
    monkeypatch.setattr(planning, "_LARGE_JOB", 1)
    with pytest.warns(UserWarning, match="no C compiler"):
        wanloom.plan(*load(EXAMPLES / "three-sites"))
