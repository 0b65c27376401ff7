"""The model remembers what switches did. It must answer as one would that remembers nothing."""

import random

import pytest

import wanloom
from benchmarks.workloads import generated
from wanloom.bmv2_testbed.model.verifier import model_wan
from wanloom.bmv2_testbed.probes import Probes
from wanloom.compiler.bundle import Rules, read_bundle


@pytest.mark.parametrize("target", ["ovs", "p4"])
def test_after_any_writes_and_cuts_it_sends_as_a_new_model_does(target, tmp_path):
    plan, chance = wanloom.plan(*generated("sndlib/polska", 25, fill=0.7)), random.Random(0)
    bundle = read_bundle(wanloom.compile_bundle(plan, tmp_path, targets=[target]).folder)
    wan, rules, probes = model_wan(bundle, target), Rules(bundle, target), Probes(plan, bundle.manifest.settings)
    sent, rounds, outcomes = [probe for own in probes.typical.values() for probe in own], [], set()

    def some_links():
        return frozenset(chance.sample(sorted(plan.network.link_by_name), chance.randrange(4)))

    for _ in range(25):
        rounds.append({site: lines for site, lines in rules.direct(some_links()).items() if chance.random() < 0.7})
        wan.apply(rounds[-1])
        new, down = model_wan(bundle, target), some_links()
        for writes in rounds:
            new.apply(writes)
        wan.set_down(down)
        new.set_down(down)
        for probe in sent:
            journeys = list(wan.send(probe, probes.slot_bits(probe)))
            assert journeys == list(new.send(probe, probes.slot_bits(probe)))
            outcomes.add((probe, *(each.path for each in journeys)))
    assert len(outcomes) > 4 * len(sent)
