"""After SIGKILL at any file operation, the next command finds the old output or the new, whole."""

import json
import shutil
import tempfile
from concurrent.futures import ThreadPoolExecutor

import pytest

import wanloom
from tests.killing import after_every_kill, is_killed
from tests.support import cli, demand, link, network, snapshot
from wanloom.compiler.bundle import read_bundle, read_manifest, write_bundle
from wanloom.formats.disk.output import replace_files, write_file, write_files
from wanloom.formats.disk.scratch import recover
from wanloom.runtime.updating.bundle_history import read_history
from wanloom.runtime.updating.state_folder import StateFolder

pytestmark = pytest.mark.slow

RENAMES = ("os.rename",)


def plan_to(site):
    return wanloom.plan(network(link("A", site)), [demand("d", "A", site, 1, 0.9)])


def tree(folder):
    """With its empty folders and hidden files."""
    return snapshot(folder), sorted(path.relative_to(folder) for path in folder.rglob("*"))


class Swap:
    """A bundle among the user's files, to be replaced by one that has other sites."""

    def __init__(self, folder):
        self.out, self.old, self.new = folder / "out", folder / "old", folder / "new"
        for site, bundle in (("B", self.old), ("C", self.new)):
            wanloom.compile_bundle(plan_to(site), bundle, targets=["ovs"])
        self.texts = {name: content.decode() for name, content in sorted(snapshot(self.new).items())}
        for bundle in (self.old, self.new):
            for name in ("notes.txt", "ovs/A/notes.txt"):
                (bundle / name).write_text("mine")

    def reset(self):
        shutil.rmtree(self.out, ignore_errors=True)
        shutil.copytree(self.old, self.out)

    def write(self):
        write_bundle(self.out, self.texts)

    def kill_half_way(self):
        """When the old files have gone, and a few new ones have come."""
        self.reset()
        assert is_killed(self.write, len(self.texts) + 5, RENAMES)
        assert not (self.out / "plan.json").exists()

    def found(self):
        return [tree(self.old), tree(self.new)].index(tree(self.out))


@pytest.fixture
def swap(tmp_path):
    return Swap(tmp_path)


def test_a_bundle_is_the_old_one_or_the_new_after_a_kill_at_every_operation(swap):
    found = []
    for _ in after_every_kill(swap.reset, swap.write):
        read_manifest(swap.out)
        found.append(swap.found())
    assert (found == sorted(found), set(found), swap.found()) == (True, {0, 1}, 1)


def test_the_recovery_may_be_killed_too(swap):
    for _ in after_every_kill(swap.kill_half_way, lambda: read_manifest(swap.out), ("os.rename", "os.remove")):
        swap.write()
        assert swap.found() == 1


@pytest.mark.parametrize(
    "command",
    [
        "verify out --on model",
        "rules out",
        "check out/plan.json",
        "explain out d",
        "update out new -o steps.json",
        "plan n.yaml d.csv --from out -o plan.json",
        "report out -o report.html",
        "compile old/plan.json --from out -o next",
        "compile old/plan.json --target ovs -o out",
    ],
)
def test_any_command_may_come_next(swap, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    wanloom.write_network(network(link("A", "B")), "n.yaml")
    wanloom.write_demands([demand("d", "A", "B", 1, 0.9)], "d.csv")
    swap.kill_half_way()
    done = cli(*command.split())
    assert (done.returncode, swap.found()) == (0, 0), done.stderr


def test_a_file_that_the_user_changed_after_the_kill_is_kept(swap):
    swap.kill_half_way()
    edited = next(path for path in swap.out.glob("ovs/*/*.txt") if path.name != "notes.txt")
    edited.write_text("mine")
    recover(swap.out)
    assert snapshot(swap.out) == snapshot(swap.old) | {edited.relative_to(swap.out).as_posix(): b"mine"}


def test_a_journal_cannot_move_files_outside_its_folder(swap, tmp_path):
    swap.kill_half_way()
    (swap.out / ".wanloom-swap/planted").write_text("x")
    (swap.out / ".wanloom-swap/journal").write_text(json.dumps({"old": ["../planted"], "digest_by_new": {}}))
    with pytest.raises(wanloom.InputError, match="names a file outside this folder"):
        wanloom.rules(swap.out)
    assert not (tmp_path / "planted").exists()


def test_a_new_folder_appears_whole_and_the_next_try_leaves_nothing_else(tmp_path):
    out, files = tmp_path / "out", {"a": "1", "b/c": "2"}
    for _ in after_every_kill(lambda: shutil.rmtree(out, ignore_errors=True), lambda: replace_files(out, files, ())):
        assert not out.exists() or snapshot(out) == {"a": b"1", "b/c": b"2"}
        write_file(tmp_path / "other", "")
        assert {path.name for path in tmp_path.iterdir()} <= {"out", "other"}


@pytest.mark.parametrize("names", ["a", "ab"])
def test_files_that_are_written_together_change_together(tmp_path, names):
    def write(text):
        write_files({tmp_path / name: text for name in names})

    for _ in after_every_kill(lambda: write("old"), lambda: write("new")):
        recover(tmp_path)
        assert sorted(path.name for path in tmp_path.iterdir()) == list(names)
        assert len(set(snapshot(tmp_path).values())) == 1


def test_an_import_that_is_killed_leaves_both_files_or_neither_and_can_be_run_again(tmp_path):
    out = tmp_path / "out"
    wanloom.write_network(network(link("A", "B")), tmp_path / "n.yaml")
    wanloom.write_demands([demand("d", "A", "B", 1, 0.9)], tmp_path / "d.csv")

    def run():
        assert cli("import", tmp_path / "n.yaml", tmp_path / "d.csv", "-o", out / "n.yaml").returncode == 0

    for _ in after_every_kill(lambda: shutil.rmtree(out, ignore_errors=True), run, RENAMES):
        with pytest.raises(wanloom.InputError, match="No such file"):
            wanloom.read_network(out / "n.yaml")
        assert not list(out.iterdir())
        run()
        assert snapshot(out).keys() == {"n.yaml", "n-demands.csv"}


def test_writers_and_readers_that_are_alive_leave_each_other_alone(tmp_path):
    def write(number):
        replace_files(tmp_path, dict.fromkeys(["a", "b/c", "d"], str(number)), ["a", "b/c", "d"])
        write_file(tmp_path / f"own/{number % 4}", "")
        recover(tmp_path)

    with ThreadPoolExecutor(4) as workers:
        list(workers.map(write, range(100)))
    assert len({(tmp_path / name).read_text() for name in ("a", "b/c", "d")}) == 1
    assert not list(tmp_path.rglob(".wanloom-*"))


def test_the_copy_that_a_killed_run_was_verifying_goes_with_the_next_run(tmp_path, monkeypatch):
    (temporary := tmp_path / "tmp").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(temporary))

    def run():
        wanloom.run(network(link("A", "B")), [demand("d", "A", "B", 1, 0.9)], tmp_path / "out", on="model")

    assert is_killed(run, 0, RENAMES)
    assert list(temporary.iterdir())
    run()
    assert not list(temporary.iterdir())


def test_its_history_lists_whole_copies_after_a_kill_at_every_change(swap, tmp_path):
    folder, (old, new) = tmp_path / "state", map(read_bundle, (swap.old, swap.new))

    def note(bundle):
        StateFolder(folder).note_holding(bundle)

    def begin():
        shutil.rmtree(folder, ignore_errors=True)
        note(old)

    begin()
    for _ in after_every_kill(begin, lambda: note(new), ("os.rename", "os.remove", "os.rmdir")):
        record = StateFolder(folder)
        held = [folder / "bundles" / each.name for each in read_history(folder, record.current.name)]
        assert [record.read_bundle(copy).plan for copy in held] in ([old.plan], [new.plan, old.plan])


def test_applys_state_folder_names_a_whole_copy_after_a_kill_at_every_change(swap, tmp_path):
    folder, (old, new) = tmp_path / "state", map(read_bundle, (swap.old, swap.new))

    def note(bundle):
        StateFolder(folder, keeps_history=False).note_holding(bundle)

    note(old)
    clean = tree(folder)
    for _ in after_every_kill(lambda: None, lambda: note(new), ("os.rename", "os.remove", "os.rmdir")):
        record = StateFolder(folder)
        assert record.read_bundle(record.current).plan in (old.plan, new.plan)
        note(old)
        assert tree(folder) == clean
