"""Why a demand was not admitted, in terms that a person can act on."""

import math

import numpy as np

from wanloom.model.demand import Demand, Pair
from wanloom.model.quantities import MAX_BPS, format_availability, format_bandwidth
from wanloom.planner.ledger import Ledger, Placement, needed_bps
from wanloom.planner.search import Search
from wanloom.planner.topology import Ends
from wanloom.planner.tunnels import likeliest_outages

UNLIMITED_BPS = 1000 * MAX_BPS
_FULL_LINK_PRICE = 100.0
_LINKS_NAMED = 2


def missing_path(search: Search, demand: Demand) -> str | None:
    """The reason, if a pair has no route at all."""
    pair = next((pair for pair in demand.pairs if not search.candidates.normal(Ends.of(pair))), None)
    if pair is None:
        return None
    ends, topology = Ends.of(pair), search.topology
    start = f"no path from {pair.src} to {pair.dst}"
    if search.candidates.is_pinned(ends):
        return f"{start}: none of its pinned tunnels has capacity and keeps to its max_latency and avoid"
    if fastest := topology.cheapest(ends._replace(max_latency_ms=math.inf), topology.latency_ms):
        return f"{start} within {pair.max_latency_ms:g} ms: the fastest takes {fastest.latency_ms:g} ms"
    if topology.cheapest(Ends(pair.src, pair.dst, frozenset(), math.inf), topology.length):
        return f"{start} that avoids {', '.join(pair.avoid)}"
    return f"{start}: no links join them"


def given_room(search: Search, unlimited: Search, demand: Demand) -> list[Placement] | str:
    """A certified placement if capacity were no limit, over as few full links as can be. Or why there is none."""
    largest_bps = max(map(needed_bps, demand.pairs))
    prices = np.where(search.ledger.free_bps.min(axis=1) < largest_bps, _FULL_LINK_PRICE, 1).tolist()
    if placements := unlimited.place(demand, prices):
        return placements
    strongest = [_on_every_route(unlimited, pair) for pair in demand.pairs]
    best = unlimited.availability(demand, strongest)
    if best >= demand.required_availability:
        return strongest
    risks = search.topology.risks
    cuts = (
        outage
        for pair in demand.pairs
        if (
            outage := next(
                likeliest_outages(risks, dict.fromkeys(search.candidates.resilient(Ends.of(pair)), 1), 1), None
            )
        )
    )
    reason = (
        f"the best availability that the network can give is about {format_availability(best)}, "
        f"below the {format_availability(demand.required_availability)} asked for"
    )
    if weakest := max(cuts, key=lambda outage: outage[1], default=None):
        reason += f"; its likeliest cut is the loss of {' and '.join(sorted(risks.links_down(weakest[0])))}"
    return reason


def _on_every_route(search: Search, pair: Pair) -> Placement:
    """A pinned pair may use other routes only in tables."""
    ends, bps, ledger = Ends.of(pair), needed_bps(pair), search.ledger
    routes = search.candidates.resilient(ends)
    if not search.candidates.is_pinned(ends):
        return Placement(dict.fromkeys(routes, bps))
    normal = dict.fromkeys(search.candidates.normal(ends), bps)
    spares = {
        table: {route: bps for route in routes if route not in normal and ledger.alive(route)[table]}
        for table in range(1, len(ledger.down_by_table))
    }
    return Placement(normal, {table: spare for table, spare in spares.items() if spare})


def full_links(ledger: Ledger, placements: list[Placement]) -> str:
    """Where placements that don't fit overflow. With that much more room they would."""
    free_bps = ledger.free_bps.copy()
    ledger.reserve(placements)
    short_bps = -ledger.free_bps
    ledger.release(placements)
    arcs = sorted(np.flatnonzero(short_bps.max(axis=1) > 0), key=lambda arc: -short_bps[arc].max())
    parts = []
    for arc in arcs[:_LINKS_NAMED]:
        table = int(np.argmax(short_bps[arc]))
        (site, link), free = ledger.topology.hops[arc], int(free_bps[arc, table])
        state = f" while {', '.join(sorted(ledger.down_by_table[table]))} is down" if table else ""
        needed = format_bandwidth(free + int(short_bps[arc, table]))
        parts.append(f"link {link} is full from {site}{state} ({format_bandwidth(free)} free, {needed} needed)")
    if len(arcs) > _LINKS_NAMED:
        parts.append(f"and so {'is' if len(arcs) == _LINKS_NAMED + 1 else 'are'} {len(arcs) - _LINKS_NAMED} more")
    return "; ".join(parts)
