"""What a pair's reservations must keep to, besides its bounds: hash slots, `split` and `diverse_from`."""

from collections import defaultdict
from collections.abc import Iterable
from functools import lru_cache

import numpy as np

from wanloom.model.checks.path_rules import footprint
from wanloom.model.lanes import fits_lanes
from wanloom.model.slots import is_installable
from wanloom.planner.paths.ends import Ends
from wanloom.planner.paths.graph import Route
from wanloom.planner.paths.topology import Flags, Reservations, Topology


def fits_slots(topology: Topology, reservations: Reservations, bandwidth_bps: int) -> bool:
    """Whether each switch can make its split and meter it, at any share that it may get, within 101% of each part."""
    if not reservations or not (sources := topology.sources_by_arc.get(reservations[0][0][0])):
        return is_installable([bps for _, bps in reservations], bandwidth_bps)
    by_home = defaultdict(list)
    for route, bps in reservations:
        by_home[route[0]].append(bps)
    homes = len(sources.names) if sources.is_even else 1
    return all(_suits_every_share(tuple(own), bandwidth_bps, homes) for own in by_home.values())


@lru_cache(maxsize=2**12)
def _suits_every_share(reserved_bps: tuple[int, ...], bandwidth_bps: int, homes: int) -> bool:
    shares = (bandwidth_bps / count for count in range(1, homes + 1))
    has_lanes = fits_lanes(dict(enumerate(reserved_bps)), bandwidth_bps, homes)
    return has_lanes and all(is_installable(reserved_bps, share_bps) for share_bps in shares)


def is_whole(topology: Topology, reservations: Reservations, bandwidth_bps: float) -> bool:
    """Whether each home has one reservation at most, and that for the whole bandwidth."""
    homes = {topology.hops[route[0]].site for route, _ in reservations}
    return len(homes) == len(reservations) and all(bps >= bandwidth_bps for _, bps in reservations)


def footprint_of(topology: Topology, routes: Iterable[Route]) -> set[str]:
    """The links, transit switches and risk groups of these routes."""
    return footprint(topology.network, map(topology.tunnel, routes))


def diverse_arcs(topology: Topology, ends: Ends, others: Iterable[Route]) -> Flags:
    """The arcs that a route between these ends may take, to be diverse from the others.

    A transit switch of theirs at which it may end is left open, so compare the footprints of what is found.
    """
    tunnels, network = list(map(topology.tunnel, others)), topology.network
    links = {link for tunnel in tunnels for link in tunnel.links}
    links.update(*(network.link_by_name.keys() & g.links for g in network.risk_groups if not links.isdisjoint(g.links)))
    transit = {topology.number_by_site[name] for tunnel in tunnels for name in tunnel.sites[1:-1]}
    is_open = ~np.isin(topology.heads, list(transit - topology.last_switches(ends.dst)))
    is_open[topology.arcs_of(links)] = False
    is_open[topology.link_arcs :] = True
    return np.asarray(is_open)
