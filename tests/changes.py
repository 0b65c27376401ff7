"""Pairs of plans to change between."""

import random

import wanloom
from tests.generators import random_demands, random_network
from tests.support import demand, link, network


def swap(gbps=1.5):
    """Two demands of 1 Gbps that change places on two parallel links."""
    wan = network(link("A", "B", gbps, name="north"), link("A", "B", gbps, name="south"))
    both = [demand(name, "A", "B", 1, 0.99, match=f"dst=10.{n}.0.0/16") for n, name in enumerate(["first", "second"])]
    return wanloom.plan(wan, both), wanloom.plan(wan, both[::-1])


def reshuffled(seed, scratch=0.0):
    """Some demands go, some grow or shrink, and all are planned anew in another order."""
    wan = random_network(chance := random.Random(seed))
    demands = random_demands(chance, wan)

    def resized(each):
        factor = chance.choice([1, 1, 0.5, 1.3])
        pairs = tuple(pair.model_copy(update={"bandwidth_bps": pair.bandwidth_bps * factor}) for pair in each.pairs)
        return each.model_copy(update={"pairs": pairs})

    old = wanloom.plan(wan, demands[:-1], scratch=scratch)
    return old, wanloom.plan(wan, [resized(each) for each in demands[:0:-1]], scratch=scratch)


def bundles(plans, folder, target, **settings):
    old, new = plans
    first = wanloom.compile_bundle(old, folder / "old", targets=[target], settings=wanloom.Settings(**settings)).folder
    return first, wanloom.compile_bundle(new, folder / "new", previous=first).folder


def shared_protection(gbps=10):
    """Two demands whose only detours share the link XY, which has room for one."""
    ends = ("AB", "CD", "AX", "CX", "XY", "YB", "YD")
    wan = network(*(link(*each, gbps, 0.01) for each in ends))
    return wanloom.plan(wan, [demand("first", "A", "B", gbps, 0.999), demand("second", "C", "D", gbps, 0.999)])
