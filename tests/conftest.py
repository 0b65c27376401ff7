import os
import shutil

import pytest

import wanloom
from tests.support import EXAMPLES, load
from wanloom.bmv2_testbed.live.ovs_wan import can_use_veth, require_ovs


def pytest_addoption(parser):
    parser.addoption("--update-golden", action="store_true", help="rewrite the expected files; review the diff")


def pytest_runtest_setup(item):
    if item.get_closest_marker("ovs"):
        try:
            require_ovs()
        except wanloom.MissingToolError as error:
            (pytest.fail if os.environ.get("CI") else pytest.skip)(str(error))
    if item.get_closest_marker("veth") and not can_use_veth():
        pytest.skip("needs root, for network namespaces")


@pytest.fixture(scope="session")
def three_sites_plan():
    return wanloom.plan(*load(EXAMPLES / "three-sites"))


@pytest.fixture(scope="session")
def pristine_bundle(three_sites_plan, tmp_path_factory):
    return wanloom.compile_bundle(three_sites_plan, tmp_path_factory.mktemp("pristine") / "bundle").folder


@pytest.fixture
def bundle(pristine_bundle, tmp_path):
    """The example three-sites, compiled, for a test to damage."""
    return shutil.copytree(pristine_bundle, tmp_path / "bundle")
