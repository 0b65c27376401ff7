"""Paths and rates that another system chose."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice

from pydantic import Field

from wanloom.errors import MAX_PROBLEMS, InputError, Problem, quote, suggestion
from wanloom.model.checks.audit import bound_fault
from wanloom.model.checks.path_rules import footprint
from wanloom.model.checks.routes import walk_fault
from wanloom.model.demand import Demand, Pair
from wanloom.model.network import Network, Tunnel
from wanloom.model.queueing import is_low_latency
from wanloom.model.record import Bps, Name, Record


class Allocation(Record):
    """A rate for a demand on a path from switch to switch.

    `pair` counts from 0, and is needed only if several have the path's ends.
    """

    demand: Name
    path: Tunnel
    rate_bps: Bps
    pair: int | None = Field(default=None, ge=0)


def with_pairs(network: Network, demands: Sequence[Demand], allocations: Sequence[Allocation]) -> list[Allocation]:
    """The allocations, each with its pair named.

    Raises InputError, whose problems have an allocation's index as their place.
    """
    demand_by_id, problems = {demand.id: demand for demand in demands}, list[Problem]()
    found: dict[tuple[str, int, Tunnel], Allocation] = {}
    for index, each in enumerate(allocations):
        if len(problems) >= MAX_PROBLEMS:
            break
        name = f"demand {quote(each.demand)}"
        if each.demand not in demand_by_id:
            message = f"{quote(each.demand)} is none of the demands{suggestion(each.demand, demand_by_id)}"
            problems.append(Problem("unknown-demand", message, (index,)))
        elif is_low_latency(demand_by_id[each.demand]):
            message = f"{name} asks for the low-latency queue, but an allocation promises no delay; empty its queue"
            problems.append(Problem("bad-value", message, (index,)))
        elif isinstance(pair := _pair_or_fault(network, demand_by_id[each.demand], each), str):
            problems.append(Problem("bad-tunnel", f"the path of {name} {pair}", (index,)))
        elif (each.demand, pair, each.path) in found:
            problems.append(
                Problem("duplicate", f"{name} has this path twice; give it once, with its whole rate", (index,))
            )
        else:
            found[each.demand, pair, each.path] = each.model_copy(update={"pair": pair})
    if problems := problems or list(
        islice(_path_rule_problems(network, demand_by_id, [*found.values()]), MAX_PROBLEMS)
    ):
        raise InputError(*problems)
    return list(found.values())


def _path_rule_problems(
    network: Network, demand_by_id: Mapping[str, Demand], allocations: Sequence[Allocation]
) -> Iterator[Problem]:
    """The allocations that break their demand's `split`, `symmetric` or `diverse_from`."""
    paths_by_id, starts = defaultdict[str, list[Tunnel]](list), set[tuple[str, int | None, str]]()
    used = [(index, each) for index, each in enumerate(allocations) if round(each.rate_bps)]
    walks = {(each.demand, each.pair, each.path.sites, each.path.links) for _, each in used}
    for _, each in used:
        paths_by_id[each.demand].append(each.path)
    for index, each in used:
        demand, pair, path, faults = demand_by_id[each.demand], each.pair or 0, each.path, []
        if not demand.pairs[pair].split and (each.demand, pair, path.sites[0]) in starts:
            faults.append(f"may not be split, but has a second path from {path.sites[0]}")
        starts.add((each.demand, pair, path.sites[0]))
        opposite = demand.mirrors | {there: back for back, there in demand.mirrors.items()}
        if pair in opposite and (each.demand, opposite[pair], path.sites[::-1], path.links[::-1]) not in walks:
            faults.append(f"is symmetric, but has no way back over {' > '.join(path.sites[::-1])}")
        for other in (demand_by_id[name] for name in demand.diverse_from if name in demand_by_id):
            shared = footprint(network, [path]) & footprint(network, paths_by_id[other.id])
            if shared and demand.window.overlaps(other.window):
                faults.append(f"is diverse_from {quote(other.id)}, but they share {min(shared)}")
        yield from (Problem("bad-tunnel", f"demand {quote(demand.id)} {fault}", (index,)) for fault in faults)


def _pair_or_fault(network: Network, demand: Demand, allocation: Allocation) -> int | str:
    path = allocation.path
    if fault := walk_fault(network, path):
        return fault
    first, last = path.sites[0], path.sites[-1]
    ends = network.site_by_switch[first].name, network.site_by_switch[last].name
    alike = [index for index, pair in enumerate(demand.pairs) if (pair.src, pair.dst) == ends]
    if not alike:
        own = " and ".join(dict.fromkeys(f"{pair.src} to {pair.dst}" for pair in demand.pairs))
        return f"leads from {first} to {last}, but the demand is from {own}"
    named = -1 if allocation.pair is None else allocation.pair
    homeless = {index: _end_with_no_home(network, demand.pairs[index], path) for index in alike}
    if not (alike := [index for index in alike if not homeless[index]]) or homeless.get(named):
        return homeless.get(named) or str(next(iter(homeless.values())))
    if allocation.pair not in alike and (len(alike) > 1 or allocation.pair is not None):
        return f"suits its pair {' or '.join(map(str, alike))}; say so under pair"
    index = alike[0] if allocation.pair is None else allocation.pair
    return bound_fault(network, demand.pairs[index], path, ()) or index


def _end_with_no_home(network: Network, pair: Pair, path: Tunnel) -> str | None:
    near, far = network.homes(pair.src, pair.src_attachment), network.homes(pair.dst, pair.dst_attachment)
    for verb, switch, homes in (("starts", path.sites[0], near), ("ends", path.sites[-1], far)):
        if switch not in homes.by_switch:
            return f"{verb} at {switch}, but its attachment there has a home only on {' and '.join(homes.by_switch)}"
    return None
