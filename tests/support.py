"""Paths, and small networks written in a line or two."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

import wanloom
from wanloom.formats.plan_file import format_plan

ROOT = Path(__file__).parent.parent
EXAMPLES = ROOT / "examples"
GOLDEN = ROOT / "tests" / "golden"
SHARED = ROOT.parent / "shared"
WANLOOM = [sys.executable, "-m", "wanloom"]

needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the reference cases are not beside the checkout")


def load(folder):
    network = wanloom.read_network(folder / "network.yaml")
    return network, wanloom.read_demands(folder / "demands.csv", network)


def link(a, b, gbps=10, p=0.001, **more):
    return wanloom.Link(**{"name": a + b, **more}, a=a, b=b, capacity_bps=gbps * 1e9, failure_probability=p)


def network(*links, **more):
    names = dict.fromkeys(site for each in links for site in (each.a, each.b))
    return wanloom.Network(sites=[wanloom.Site(name=name) for name in names], links=links, **more)


def demand(name, src, dst, gbps, target, price=None, refund=None, **bounds):
    pair = wanloom.Pair(src=src, dst=dst, bandwidth_bps=gbps * 1e9, **bounds)
    return wanloom.Demand(id=name, required_availability=target, price=price, refund=refund, pairs=[pair])


def two_paths(gbps=10):
    """A shaky upper path through B, and a solid lower one through C."""
    return network(
        *(link(a, b, gbps, p) for a, b, p in [("A", "B", 0.04), ("B", "D", 1e-6), ("A", "C", 0.001), ("C", "D", 1e-6)])
    )


def as_json(plan):
    return json.loads(format_plan(plan))


def cli(*arguments, **options):
    return subprocess.run([*WANLOOM, *map(str, arguments)], capture_output=True, text=True, check=False, **options)


def snapshot(folder):
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()}
