"""Whole commands, beside those of the release. Each side works on its own plan."""

from pathlib import Path
from typing import NamedTuple

import pytest

import wanloom
from benchmarks.measuring import RELEASE, command, unpack_release
from benchmarks.workloads import admitted_bps, generated, write_files
from tests.support import EXAMPLES, SHARED, needs_shared, require_independent_check


class Side(NamedTuple):
    folder: Path
    source: Path | None


@pytest.fixture(scope="module")
def sides(tmp_path_factory):
    """Today's and the release's. A first run leaves each its bytecode."""
    sources = None, unpack_release(tmp_path_factory.mktemp("release"))
    found = [Side(tmp_path_factory.mktemp("side"), source) for source in sources]
    files = EXAMPLES / "three-sites/network.yaml", EXAMPLES / "three-sites/demands.csv"
    for folder, source in found:
        command("run", *files, "-o", folder / "first", "--on", "model", source=source)
    return found


def compare(title, sides, words_in, rounds=1):
    """Run the command that `words_in` gives for each side's folder, in turn, and print the best round of each."""
    costs = [[command(*words_in(folder), source=source) for folder, source in sides] for _ in range(rounds)]
    ours, theirs = map(min, zip(*costs, strict=True))
    print(f"\n{title}: {ours}; {RELEASE} {theirs}: {theirs.seconds / ours.seconds:.1f} times as fast", end="")


def test_a_hundred_sites(benchmark, sides, tmp_path):
    files = write_files(*generated("gabriel/100/0", 10_000), tmp_path)

    def all_commands():
        compare("plan", sides, lambda folder: ("plan", *files, "-o", folder / "plan.json"))
        compare("compile", sides, lambda folder: ("compile", folder / "plan.json", "-o", folder / "out"))
        ours, theirs = (wanloom.read_plan(folder / "plan.json") for folder, _ in sides)
        assert admitted_bps(ours) >= admitted_bps(theirs)
        both = zip(reversed(ours.demands), reversed(theirs.demands), strict=True)
        refused = next(own for own, other in both if all("is full" in (each.reason or "") for each in (own, other)))
        del ours, theirs, both
        for title, question in (("rejected", [refused.id]), ("link", ["--link", refused.reason.split()[1]])):
            compare(
                f"explain, {title}", sides, lambda folder, words=question: ("explain", folder / "plan.json", *words)
            )

    benchmark.pedantic(all_commands, rounds=1)


@needs_shared
def test_run_on_att(benchmark, sides):
    files = SHARED / "workloads/att/network.yaml", SHARED / "workloads/att/demands.csv"
    arguments = "run on att", sides, lambda folder: ("run", *files, "-o", folder / "att", "--on", "model"), 3
    benchmark.pedantic(compare, arguments, rounds=1)


def test_what_targets_cost_on_a_hundred_sites(benchmark, sides, tmp_path):
    network, demands = generated("gabriel/100/0", 3000, 0.9)
    files, asked_bps = write_files(network, demands, tmp_path), sum(each.bandwidth_bps for each in demands)
    benchmark.pedantic(compare, ("3,000", sides, lambda folder: ("plan", *files, "-o", folder / "few.json")), rounds=1)
    plans = [wanloom.read_plan(folder / "few.json") for folder, _ in sides]
    plans.append(wanloom.plan(network, [each.model_copy(update={"required_availability": 0.01}) for each in demands]))
    ours, theirs, untargeted = (admitted_bps(plan) / asked_bps for plan in plans)
    print(f"\nadmitted {ours:.1%}; {RELEASE} {theirs:.1%}; with no targets {untargeted:.1%}")
    assert ours >= theirs + 0.03
    require_independent_check(plans[0], tmp_path)
