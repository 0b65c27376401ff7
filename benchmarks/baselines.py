"""What the planner is measured against. The planners among them have four tunnels a pair, and demands of one."""

import itertools
from collections import Counter
from functools import cache

import numpy as np

from wanloom.planner.compute.solver import LinearProgram
from wanloom.planner.paths.topology import Topology
from wanloom.planner.paths.tunnels import Candidates
from wanloom.planner.state.failover_tables import Down
from wanloom.planner.state.loss_model import LossModel
from wanloom.planner.state.routing import Routing

SIXTHS = (0, 2, 3, 4, 6)


class Setting:
    def __init__(self, network, *, with_tables):
        self.topology = Topology(network)
        links = sorted(network.links, key=lambda link: link.failure_probability) if with_tables else []
        self.loss_model = LossModel(self.topology, [Down(), *(Down([link.name]) for link in links)])
        self.candidates = Candidates(self.topology, "diverse")
        self.splits = cache(self._splits)

    def tunnels(self, demand):
        return tuple(self.candidates.normal(self.candidates.topology.ends(demand.pairs[0]))[:4])

    def _splits(self, tunnels, target):
        """The least sixths of a demand on each tunnel that meet the target with no help from tables."""
        found = []
        for sixths in sorted(itertools.product(SIXTHS, repeat=len(tunnels)), key=sum):
            if sum(sixths) >= 6 and not any(all(map(int.__ge__, sixths, other)) for other in found):
                split = tuple(each for each in zip(tunnels, sixths, strict=True) if each[1])
                if sum(self.loss_model.loss(split, 6)) <= 1 - target:
                    found.append(sixths)
        return found

    def standing(self, demand):
        tunnels, bps = self.tunnels(demand), int(demand.bandwidth_bps)
        for sixths in self.splits(tunnels, demand.required_availability):
            yield tuple((route, -(-bps * part // 6)) for route, part in zip(tunnels, sixths, strict=True) if part)

    def with_spares(self, demand):
        """One tunnel, and another in the tables of its least reliable links until the target is met."""
        loss_model, bps = self.loss_model, int(demand.bandwidth_bps)
        for first, spare in itertools.permutations(self.tunnels(demand), 2):
            loss, changes = np.array(loss_model.loss(((first, 1),), 1)), {}
            mended = sorted(loss_model.cuts.of(first) - loss_model.cuts.of(spare))
            for table in sorted(mended, key=lambda each: -loss[each]):
                if loss.sum() > 1 - demand.required_availability:
                    loss[table], changes[table] = loss_model.loss(((spare, 1),), 1)[table], ((spare, bps),)
            if changes and loss.sum() <= 1 - demand.required_availability:
                yield Routing(((first, bps),), changes)


def in_file_order(network, demands):
    """The admitted bandwidth of a sound planner that shares spares through tables, but never moves a demand."""
    setting, admitted_bps = Setting(network, with_tables=True), 0
    capacity_bps, cuts = setting.topology.capacity_bps, setting.loss_model.cuts
    free_bps = np.tile(capacity_bps[:, None], cuts.count)
    for demand in demands:
        price, best = np.exp(4 * (1 - free_bps.min(1) / capacity_bps)) / capacity_bps, (np.inf, None)
        for routing in (*(Routing(split, {}) for split in setting.standing(demand)), *setting.with_spares(demand)):
            after, irregular = free_bps.copy(), cuts.irregular(routing)
            held = [(routing.normal, [table for table in range(cuts.count) if table not in irregular])]
            for own, tables in (*held, *((cuts.in_table(routing, table), [table]) for table in irregular)):
                for route, bps in own:
                    after[np.ix_(route, tables)] -= bps
            cost = price @ (free_bps.min(1) - after.min(1))
            if after.min() >= 0 and cost < best[0]:
                best = cost, after
        if best[1] is not None:
            free_bps, admitted_bps = best[1], admitted_bps + demand.bandwidth_bps
    return admitted_bps


def fractional_without_tables(network, demands):
    """The most bandwidth if all demands are known, may be admitted in part, and each has its own protection."""
    setting, program = Setting(network, with_tables=False), LinearProgram()
    capacity_bps, values = setting.topology.capacity_bps, []
    for _ in capacity_bps:
        program.add_row(upper=1)
    for demand in demands:
        row = program.add_row(upper=1)
        for split in setting.standing(demand):
            load = np.zeros(len(capacity_bps))
            for route, bps in split:
                load[list(route)] += bps
            terms = [(arc, load[arc] / capacity_bps[arc]) for arc in np.flatnonzero(load)]
            program.add_column(-demand.bandwidth_bps / capacity_bps.max(), [*terms, (row, 1)])
            values.append(demand.bandwidth_bps)
    return float(np.dot(values, program.solve().values))


def papers_scheduling_program(network, demands):
    """BATE's equation 7, over all scenarios with at most two failures. The caller solves it."""
    setting, program = Setting(network, with_tables=False), LinearProgram()
    chances = np.array([link.failure_probability for link in network.links])
    downs = [down for count in range(3) for down in itertools.combinations(range(len(chances)), count)]
    probabilities = [np.prod(1 - chances) * np.prod([chances[k] / (1 - chances[k]) for k in down]) for down in downs]
    capacity_bps, terms_by_arc = setting.topology.capacity_bps, {}
    for demand in demands:
        tunnels = setting.tunnels(demand)
        shares = [program.add_column(demand.bandwidth_bps / capacity_bps.max()) for _ in tunnels]
        program.add_row(((share, 1) for share in shares), lower=1)
        links_by_share = {share: {arc // 2 for arc in route} for share, route in zip(shares, tunnels, strict=True)}
        served = [program.add_column(0, most=1) for _ in downs]
        for down, column in zip(downs, served, strict=True):
            live = ((share, 1) for share, links in links_by_share.items() if links.isdisjoint(down))
            program.add_row([(column, -1), *live], lower=0)
        # HiGHS drops tiny coefficients, so the row is scaled up.
        terms = ((column, 1e4 * probability) for column, probability in zip(served, probabilities, strict=True))
        program.add_row(terms, lower=1e4 * demand.required_availability)
        for share, route in zip(shares, tunnels, strict=True):
            for arc in route:
                terms_by_arc.setdefault(arc, []).append((share, demand.bandwidth_bps / capacity_bps[arc]))
    for terms in terms_by_arc.values():
        program.add_row(terms, upper=1)
    return program


def largest_load(network, demands, carried=1):
    """The factor on all demands at which that share of them can be carried, over any paths."""
    topology, program, unit_bps = Topology(network), LinearProgram(), network.links[0].capacity_bps
    arc_rows = [program.add_row(upper=bps / unit_bps) for bps in topology.capacity_bps]
    sites, asked = range(len(network.sites)), Counter()
    for pair in (pair for demand in demands for pair in demand.pairs):
        asked[topology.number_by_site[pair.src], topology.number_by_site[pair.dst]] += pair.bandwidth_bps / unit_bps
    factor, delivered = program.add_column(-1), []
    for src in sites:
        rows = [program.add_row(lower=-np.inf if site == src else 0) for site in sites]
        for arc, row in enumerate(arc_rows):
            program.add_column(0, [(row, 1), (rows[topology.heads[arc]], 1), (rows[topology.tails[arc]], -1)])
        for dst in (site for site in sites if asked[src, site]):
            delivered.append(program.add_column(0, [(rows[dst], -1)]))
            program.add_row([(delivered[-1], 1), (factor, -asked[src, dst])], upper=0)
    program.add_row([*((column, 1) for column in delivered), (factor, -carried * asked.total())], lower=0)
    return program.solve().values[factor]
