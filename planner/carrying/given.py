"""Paths and rates that come from elsewhere: from a file, or from a scheme of a third party."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import ClassVar

import numpy as np
from pydantic import Field

from wanloom.errors import InputError, Problem, quote
from wanloom.model.allocation import Allocation, with_pairs
from wanloom.model.network import Network
from wanloom.model.plan import PairKey
from wanloom.model.sites import Attachment, Home, Site
from wanloom.planner.carrying.allocator import AllocationProblem, Allocator
from wanloom.planner.carrying.legs import Grant, Grants, LegKey
from wanloom.planner.paths.ends import Ends
from wanloom.planner.paths.graph import Route
from wanloom.planner.paths.topology import Topology
from wanloom.planner.state.crossings import Crossings, highest_utilisation


class Given(Allocator):
    """The allocator for paths and rates that the user gives. They have been checked, and name their pairs."""

    gives_way: ClassVar[bool] = False
    holds_standby: ClassVar[bool] = True
    chooses_paths: ClassVar[bool] = False
    refusal: ClassVar[str] = "the allocation gives it no path that has room"

    allocations: tuple[Allocation, ...] = Field(exclude=True)

    def allocate(self, traffic: AllocationProblem) -> Grants:
        return _granted(traffic, self.allocations)


class Plugin(Allocator):
    """The allocator that runs a third party's scheme.

    `function(network, demands, **keywords)` is called for each class, with the capacities that are left for it.
    """

    gives_way: ClassVar[bool] = False
    holds_standby: ClassVar[bool] = True
    chooses_paths: ClassVar[bool] = False
    refusal: ClassVar[str] = "the scheme gives it no path that has room"

    name: str = Field(exclude=True)
    function: Callable[..., Iterable[Allocation]] = Field(exclude=True)
    keywords: dict[str, str] = Field(exclude=True)

    def allocate(self, traffic: AllocationProblem) -> Grants:
        network = _with_capacities(traffic.topology, traffic.room_bps.min(0).tolist())
        try:
            found = [
                Allocation.model_validate(each) for each in self.function(network, traffic.demands, **self.keywords)
            ]
            checked = with_pairs(network, traffic.demands, found)
        except Exception as error:  # Whatever goes wrong in there is no bug of wanloom's.
            cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
            raise InputError(Problem("bad-scheme", f"the scheme {quote(self.name)} failed: {cause}")) from error
        return _granted(traffic, checked)


def _with_capacities(topology: Topology, bps_by_arc: Sequence[int]) -> Network:
    """The network with these capacities. A home that has one gets the less of what is left each way."""
    network = topology.network
    links = (
        link.model_copy(
            update={"capacity_bps": bps_by_arc[2 * index], "reverse_capacity_bps": bps_by_arc[2 * index + 1]}
        )
        for index, link in enumerate(network.links)
    )

    def limited(home: Home) -> Home:
        if home.capacity_bps is None or not home.name:
            return home
        arcs = topology.arcs_of([home.name])[1], topology.entry_arc(Ends(home.name, ""))
        return home.model_copy(update={"capacity_bps": min(bps_by_arc[arc] for arc in arcs if arc is not None)})

    def attachments(site: Site) -> tuple[Attachment, ...]:
        return tuple(each.model_copy(update={"homes": tuple(map(limited, each.homes))}) for each in site.attachments)

    sites = (site.model_copy(update={"attachments": attachments(site)}) for site in network.sites)
    return network.model_copy(update={"links": tuple(links), "sites": tuple(sites)})


def _granted(traffic: AllocationProblem, allocations: Iterable[Allocation]) -> Grants:
    """The grants for these allocations, cut down to fit. Rates beyond a leg's request stand ready as protection."""
    rates: dict[LegKey, dict[Route, int]] = defaultdict(dict)
    for each in allocations:
        pair = PairKey(each.demand, each.pair or 0)
        for key, leg in traffic.legs_of(pair).items() if pair in traffic.pairs else ():
            if route := traffic.topology.route(each.path, leg.ends):
                rates[key][route] = round(each.rate_bps)
    wanted = [(traffic.pairs[key.pair].periods, tuple(own.items())) for key, own in rates.items()]
    crossings = Crossings([(periods, route) for periods, own in wanted for route, _ in own], traffic.room_bps.shape)
    load_bps = crossings.load(np.array([bps for _, own in wanted for _, bps in own], dtype=np.int64))
    taken_bps = (traffic.topology.capacity_bps - traffic.room_bps) * (load_bps > 0)
    traffic.figures["offered_utilisation"] = highest_utilisation(load_bps + taken_bps, traffic.topology.capacity_bps)
    return {
        key: Grant(min(traffic.pairs[key.pair].legs[key.leg].bps, sum(bps for _, bps in own)), own)
        for key, own in zip(rates, traffic.fitted(wanted), strict=True)
    }
