"""Turn a WAN and its bandwidth promises into switch rules that survive link failures.

The names in `__all__` are the public API, and so are those in `testbed.__all__`. Other submodules may change.
"""

from wanloom import testbed
from wanloom.api import BundleSummary, RunResult, check, compile_bundle, plan, rules, run, verify
from wanloom.bmv2_testbed.scenarios import Scenario, Verification
from wanloom.compiler.settings import Settings
from wanloom.errors import CheckError, InputError, MissingToolError, Problem, SwitchError, WanloomError
from wanloom.formats.demands_file import read_demands
from wanloom.formats.network_file import read_network
from wanloom.formats.plan_file import read_plan, write_plan
from wanloom.model.audit import Audit
from wanloom.model.demand import Demand, Pair
from wanloom.model.difference import Difference, differences
from wanloom.model.network import Attachment, Link, Network, Port, RiskGroup, Site, Tunnel
from wanloom.model.plan import Plan
from wanloom.planner.incremental import Decision, Planner

__all__ = [
    "Attachment",
    "Audit",
    "BundleSummary",
    "CheckError",
    "Decision",
    "Demand",
    "Difference",
    "InputError",
    "Link",
    "MissingToolError",
    "Network",
    "Pair",
    "Plan",
    "Planner",
    "Port",
    "Problem",
    "RiskGroup",
    "RunResult",
    "Scenario",
    "Settings",
    "Site",
    "SwitchError",
    "Tunnel",
    "Verification",
    "WanloomError",
    "check",
    "compile_bundle",
    "differences",
    "plan",
    "read_demands",
    "read_network",
    "read_plan",
    "rules",
    "run",
    "testbed",
    "verify",
    "write_plan",
]
