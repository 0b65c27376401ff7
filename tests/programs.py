"""The papers' programs, written out in full for small networks with pinned tunnels. They share no code with wanloom."""

import itertools
import random

import highspy
import networkx as nx

import wanloom
from tests import reference
from tests.support import demand, link, network

GBPS = 1e9


def pinned_case(seed, most_demands=6):
    """A network with a risk group, whose demands each have up to three pinned tunnels and more than fits."""
    chance, names = random.Random(seed), "ABCDE"
    ends = [*itertools.pairwise(names), ("E", "A"), *chance.sample(["AC", "AD", "BD", "BE", "CE"], 2)]
    links = [link(a, b, chance.choice([4, 7, 10]), chance.choice([1e-4, 0.002, 0.01, 0.03])) for a, b in ends]
    graph, pairs = nx.Graph(), chance.choices(list(itertools.permutations(names, 2)), k=chance.randint(2, most_demands))
    graph.add_edges_from((each.a, each.b, {"name": each.name}) for each in links)
    tunnels = [
        wanloom.Tunnel(sites=sites, links=[graph.edges[hop]["name"] for hop in itertools.pairwise(sites)])
        for pair in dict.fromkeys(pairs)
        for sites in itertools.islice(nx.shortest_simple_paths(graph, *pair), chance.randint(1, 3))
    ]
    group = wanloom.RiskGroup(name="duct", links=[k.name for k in chance.sample(links, 2)], failure_probability=0.002)
    demands = [
        demand(f"d{number}", *pair, chance.choice([0.5, 2, 5, 9, 20]), chance.choice([0.9, 0.99, 0.999]))
        for number, pair in enumerate(pairs)
    ]
    return network(*links, tunnels=tunnels, risk_groups=[group]), demands


def states(wan):
    return reference.states({"network": wan.model_dump()})


def after_failures(wan, count):
    """What any `count` links or risk groups take down."""
    risks = [{each.name} for each in wan.links] + [set(group.links) for group in wan.risk_groups]
    return [set().union(*failed) for failed in itertools.combinations(risks, count)]


class Program:
    """A rate in Gbps for each tunnel of each demand, within the capacities."""

    def __init__(self, wan, demands, utilisation=None):
        self.lp = lp = highspy.Highs()
        lp.silent()
        self.asked = [each.bandwidth_bps / GBPS for each in demands]
        self.rates = [
            {t: lp.addVariable() for t in wan.tunnels if (t.sites[0], t.sites[-1]) == (pair.src, pair.dst)}
            for each in demands
            for pair in each.pairs
        ]
        self.utilisation = lp.addVariable(ub=utilisation or 1)
        for hop in {hop for tunnel in wan.tunnels for hop in tunnel.hops}:
            load = sum(rate for own in self.rates for tunnel, rate in own.items() if hop in tunnel.hops)
            lp.addConstr(load - wan.link_by_name[hop.link].capacity_bps / GBPS * self.utilisation <= 0)

    def live(self, index, down=frozenset()):
        return sum((rate for t, rate in self.rates[index].items() if down.isdisjoint(t.links)), 0 * self.utilisation)

    def least(self, cost):
        self.lp.minimize(cost)
        return self.lp.getObjectiveValue() if self.lp.getModelStatus() == highspy.HighsModelStatus.kOptimal else None


def most_that_survives(wan, demands, count):
    program = Program(wan, demands)
    granted = [program.lp.addVariable(ub=asked) for asked in program.asked]
    for down, (index, own) in itertools.product(after_failures(wan, count), enumerate(granted)):
        program.lp.addConstr(program.live(index, down) >= own)
    return -program.least(-sum(granted))


def max_min_fair(wan, demands):
    """Raise all to a common level, freeze those that can't then rise alone, and repeat."""

    def most(frozen, level, alone=None):
        program = Program(wan, demands)
        common = program.lp.addVariable(lb=level)
        for index, asked in enumerate(program.asked):
            program.lp.addConstr(program.live(index) <= asked)
            program.lp.addConstr(program.live(index) >= frozen.get(index, common) - 1e-9)
        return -program.least(-(common if alone is None else program.live(alone)))

    frozen = {}
    while rising := [index for index in range(len(demands)) if index not in frozen]:
        level = most(frozen, 0) - 1e-8
        frozen |= {index: level for index in rising if most(frozen, level, index) < level + 1e-5}
    return [frozen[index] for index in range(len(demands))]


def least_cvar(wan, demands, beta, weight_of_the_worst):
    program = Program(wan, demands)
    lp, total = program.lp, sum(program.asked)
    cost = var = lp.addVariable()
    for down, chance in states(wan).items():
        excess, worst, shorts = lp.addVariable(), lp.addVariable(), [lp.addVariable() for _ in demands]
        for index, (asked, short) in enumerate(zip(program.asked, shorts, strict=True)):
            lp.addConstr(short + program.live(index, down) >= asked)
            lp.addConstr(asked * worst >= short)
        lp.addConstr(var + excess >= weight_of_the_worst * worst + (1 - weight_of_the_worst) / total * sum(shorts))
        cost = cost + chance / (1 - beta) * excess
    return program.least(1e4 * cost) / 1e4


def least_utilisation(wan, demands):
    program = Program(wan, demands, utilisation=1000)
    for index, asked in enumerate(program.asked):
        program.lp.addConstr(program.live(index) >= asked)
    return program.least(program.utilisation)


def least_bandwidth_by_bate(wan, demands, cap):
    """Its equation 7, over the scenarios with at most two failures. None if that has no solution."""
    program = Program(wan, demands)
    risks = [({k.name}, k.failure_probability) for k in wan.links]
    risks += [(set(group.links), group.failure_probability) for group in wan.risk_groups]
    for index, each in enumerate(demands):
        expected = 0
        for failed in (some for count in range(3) for some in itertools.combinations(range(len(risks)), count)):
            served, chance = program.lp.addVariable(ub=1 if cap else highspy.kHighsInf), 1e4
            for number, (_, probability) in enumerate(risks):
                chance *= probability if number in failed else 1 - probability
            down = set().union(*(risks[number][0] for number in failed))
            program.lp.addConstr(program.live(index, down) >= program.asked[index] * served)
            expected = expected + chance * served
        program.lp.addConstr(expected >= 1e4 * each.required_availability)
        program.lp.addConstr(program.live(index) >= program.asked[index])
    return program.least(sum(map(program.live, range(len(demands)))))
