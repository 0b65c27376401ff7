"""Local processes and a real Dask cluster give the plan, the rules and the verdict that one process does."""

import os
import signal
import socket
import subprocess
import sys
import warnings
from functools import cache

import pytest

import wanloom
from benchmarks.workloads import generated, write_files
from tests.support import ROOT, cli, executable, snapshot
from wanloom import executor
from wanloom.formats.plan_file import format_plan

CASE = generated("sndlib/nobel-eu", 150, fill=0.6)


def plan_text(**options):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "warning: the cluster")
        return format_plan(wanloom.plan(*CASE, **options))


@cache
def plan_text_of_one_process(admission):
    return plan_text(workers=1, admission=admission)


def die_in_a_worker(parent, piece):
    if os.getpid() != parent and piece == 3:
        os.kill(os.getpid(), signal.SIGKILL)
    return piece, os.getpid() != parent


@pytest.fixture
def cluster():
    from distributed import LocalCluster  # It is slow to load.

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_port": 0, "silence_logs": 50}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as started:
        yield started


@pytest.mark.parametrize("admission", ["online", "batch"])
@pytest.mark.slow
def test_local_processes_give_the_same_plan(monkeypatch, admission):
    alone = plan_text_of_one_process(admission)
    monkeypatch.setattr(executor, "MIN_STEPS_FOR_PROCESSES", 0)
    assert plan_text(workers=2, admission=admission) == alone


def test_the_work_of_a_process_that_dies_is_done_here():
    with executor.Executor(workers=2) as pool:
        assert pool.map(die_in_a_worker, os.getpid(), [0, 1], "", 10**9) == [(0, True), (1, True)]
        assert [piece for piece, _ in pool.map(die_in_a_worker, os.getpid(), range(40), "", 10**9)] == list(range(40))
        assert pool.map(die_in_a_worker, os.getpid(), [5], "", 10**9) == [(5, False)]


@pytest.mark.slow
def test_a_script_with_no_main_guard_runs_once(tmp_path):
    (tmp_path / "script.py").write_text(
        "import wanloom; from benchmarks.workloads import generated; from wanloom import executor\n"
        "executor.MIN_STEPS_FOR_PROCESSES = 0; print('started', flush=True)\n"
        "print(len(wanloom.plan(*generated('sndlib/polska', 20), workers=2).demands))\n"
    )
    done = subprocess.run(
        [sys.executable, tmp_path / "script.py"],
        env={**os.environ, "PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
        check=False,
    )
    assert (done.stdout, done.stderr) == ("started\n20\n", "")


def built(folder, **options):
    """The files of a bundle, and the verdict once a rule in them is damaged."""
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "warning: the cluster")
        wanloom.compile_bundle(wanloom.plan(*generated("sndlib/polska", 30)), folder, **options)
        files, flows = snapshot(folder), next(folder.glob("ovs/s0/*flows*"))
        flows.write_text(flows.read_text().replace("output:1", "output:2"))
        verdict = wanloom.verify(folder, on="model", **options)
    assert not verdict.ok
    return files, verdict


def test_a_cluster_gives_the_same_rules_and_verdict(cluster, tmp_path):
    assert built(tmp_path / "a/out", cluster=cluster.scheduler_address) == built(tmp_path / "b/out", workers=1)
    assert sum(prefix.state_counts["memory"] for prefix in cluster.scheduler.task_prefixes.values()) > 10


@pytest.mark.slow
def test_forks_do_too_and_the_work_of_one_that_dies_is_done_here(tmp_path):
    """In a process of its own, as one with threads is never forked."""
    (tmp_path / "script.py").write_text(
        "import os, pathlib, time; from wanloom import executor; from tests.planner.test_executor import built\n"
        "executor.MIN_STEPS_FOR_FORKS, parent = 0, os.getpid()\n"
        "assert built(pathlib.Path('a/out'), workers=3) == built(pathlib.Path('b/out'), workers=1)\n"
        "def work(dies, piece):\n"
        "    time.sleep(0.05)\n"
        "    return os._exit(1) if dies and os.getpid() != parent else (piece, os.getpid())\n"
        "for dies in (False, True):\n"
        "    pieces, pids = zip(*executor.Executor(workers=2).map_over_large(work, dies, range(20), '', 1))\n"
        "    print(pieces == tuple(range(20)), len(set(pids)))\n"
    )
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    words = [sys.executable, "script.py"]
    done = subprocess.run(words, cwd=tmp_path, env=environment, capture_output=True, text=True, check=False)
    assert (done.stdout, done.stderr) == ("True 2\nTrue 1\n", "")


def test_a_cluster_that_loses_a_worker_gives_the_same_plan(cluster):
    victim, killed = next(iter(cluster.workers.values())).pid, []

    def kill_a_worker(stage, done, total):
        if stage == "Computing failover tables" and done == 1:
            os.kill(victim, signal.SIGKILL)
            killed.append(victim)

    assert plan_text(cluster=cluster.scheduler_address, progress=kill_a_worker) == plan_text_of_one_process("online")
    assert killed
    assert sum(prefix.state_counts["memory"] for prefix in cluster.scheduler.task_prefixes.values()) > 30


def test_the_command_uses_a_cluster_and_goes_on_without_one_that_has_no_workers(cluster, tmp_path, monkeypatch):
    files = write_files(*CASE, tmp_path)
    for name, run, options in (("there", executable, ["--cluster", cluster.scheduler_address]), ("here", cli, [])):
        done = run("plan", *files, "-o", tmp_path / name, "--admission", "batch", *options)
        assert (done.returncode, "warning" in done.stderr) == (0, False)
    assert (tmp_path / "there").read_bytes() == (tmp_path / "here").read_bytes()
    cluster.scale(0)
    cluster.sync(cluster._correct_state)
    monkeypatch.setattr(executor, "_NO_WORKERS_S", 0.5)
    with pytest.warns(UserWarning, match="it has no workers"):
        assert format_plan(wanloom.plan(*CASE, cluster=cluster.scheduler_address)) == plan_text_of_one_process("online")


def test_a_cluster_that_cannot_be_reached_or_has_no_library_is_a_clear_error(monkeypatch):
    monkeypatch.setattr(executor, "_CONNECT_S", 0.3)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        for address in (f"127.0.0.1:{silent.getsockname()[1]}", "nonsense://"):
            with pytest.raises(wanloom.InputError, match="can't reach the Dask cluster"):
                wanloom.plan(*CASE, cluster=address)
        monkeypatch.setitem(sys.modules, "distributed", None)
        with pytest.raises(wanloom.MissingToolError, match=r"\[dask\]"):
            wanloom.plan(*CASE, cluster=address)
