import gc
import os
import shutil

import pytest

import wanloom
from tests.compiled import stale_modules
from tests.kernel.guest import missing_packages, why_it_cannot_boot
from tests.support import GOLDEN
from wanloom.bmv2_testbed.lab.frr_daemons import frr_needs
from wanloom.bmv2_testbed.live.needs import can_use_veth, require

MARKER_BY_FIXTURE = {"browser": "browser", "cluster": "server"}


def pytest_addoption(parser):
    parser.addoption("--update-golden", action="store_true", help="rewrite the expected files; review the diff")


def pytest_sessionstart():
    if stale := stale_modules():
        pytest.exit(f"{stale[0]} has changed since it was compiled; run `make bytecode`", returncode=4)


def pytest_itemcollected(item):
    for fixture in MARKER_BY_FIXTURE.keys() & item.fixturenames:
        item.add_marker(MARKER_BY_FIXTURE[fixture])


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A test's first seed stands for it in `make check`."""
    first_seeds = {}
    for item in (each for each in items if "seed" in each.fixturenames and not each.get_closest_marker("more_cases")):
        seed = item.callspec.params["seed"]
        if first_seeds.setdefault(item.function, seed) != seed:
            item.add_marker("slow")


def pytest_collection_finish():
    gc.set_threshold(200_000, 50, 100)  # As the command does.
    gc.freeze()


def pytest_runtest_setup(item):
    for on in filter(item.get_closest_marker, ("ovs", "bmv2")):
        try:
            require(on)
        except wanloom.MissingToolError as error:
            # No package registry has BMv2, so CI can insist only on Open vSwitch.
            (pytest.fail if os.environ.get("CI") and on == "ovs" else pytest.skip)(" ".join(str(error).split()))
    if item.get_closest_marker("uml") and (missing := missing_packages()):
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs apt-get install {' '.join(missing)}")
    if item.get_closest_marker("uml") and (cause := why_it_cannot_boot()):
        pytest.skip(cause)
    if item.get_closest_marker("frr") and (missing := next(frr_needs(), None)):
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {missing}")
    if item.get_closest_marker("veth") and not can_use_veth():
        pytest.skip("needs root, for network namespaces")


@pytest.fixture(scope="session")
def three_sites_plan():
    """A stored plan, so that the tests that damage its rules don't depend on the planner's choices."""
    return wanloom.read_plan(GOLDEN / "format-1/plan.json")


@pytest.fixture(scope="session")
def pristine_bundle(three_sites_plan, tmp_path_factory):
    return wanloom.compile_bundle(three_sites_plan, tmp_path_factory.mktemp("pristine") / "bundle").folder


@pytest.fixture
def bundle(pristine_bundle, tmp_path):
    """The example three-sites, compiled, for a test to damage."""
    return shutil.copytree(pristine_bundle, tmp_path / "bundle")
