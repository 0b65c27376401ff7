"""Candidate tunnels: a few for each pair that are short, reliable, and don't fail together."""

import heapq
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

from wanloom.model.risks import Risks, bits
from wanloom.planner.topology import BLOCKED, Ends, Route, Topology, Weights

DIVERSE_ROUTES = 4
MAX_ROUTES = 12
MAX_PIECES = 8
_SHARED_RISK_PENALTY = 8.0  # In hops: a detour this much longer is still preferred to sharing a risk.
_MAX_STATES_TRIED = 3000


def likeliest_outages(risks: Risks, bps_by_route: Mapping[Route, int], needed_bps: int) -> Iterator[tuple[int, float]]:
    """The smallest sets of risks that leave less than `needed_bps`, with their probabilities, likeliest first."""
    pending, seen, found = [(-1.0, 0)], {0}, list[int]()
    for _ in range(_MAX_STATES_TRIED):
        if not pending:
            return
        weight, failed = heapq.heappop(pending)
        if any(failed & outage == outage for outage in found):
            continue
        live = [route for route in bps_by_route if not route.risks & failed]
        total = sum(bps_by_route[route] for route in live)
        if total < needed_bps:
            found.append(failed)
            yield failed, -weight
            continue
        # Any outage must hit one of a set of routes that suffices, so only their risks are tried next.
        exposed, covered = 0, 0
        while covered < needed_bps:
            route = live.pop(0)
            exposed, covered = exposed | route.risks, covered + bps_by_route[route]
        for risk in bits(exposed):
            if risks.probability[risk] and (larger := failed | 1 << risk) not in seen:
                seen.add(larger)
                heapq.heappush(pending, (weight * risks.probability[risk], larger))


def pieces(
    topology: Topology, ends: Ends, prices: Weights, free_bps: Sequence[int], wanted_bps: int
) -> dict[Route, int]:
    """Cheap routes that fit in `free_bps` and together carry as much of `wanted_bps` as they can: one, if one can."""
    free, found = list(free_bps), dict[Route, int]()
    least_bps = wanted_bps
    while wanted_bps > 0 and len(found) < MAX_PIECES:
        route = topology.cheapest(ends, [p if f >= least_bps else BLOCKED for p, f in zip(prices, free, strict=True)])
        if route is None:
            if least_bps <= (smallest := max(1, wanted_bps // (4 * MAX_PIECES))):
                break
            least_bps = smallest
            continue
        found[route] = bps = min(wanted_bps, *(free[arc] for arc in route.arcs))
        for arc in route.arcs:
            free[arc] -= bps
        wanted_bps -= bps
        least_bps = min(least_bps, wanted_bps)
    return found


class Candidates:
    """Routes by the ends that they join, found once and remembered."""

    def __init__(self, topology: Topology) -> None:
        self._topology = topology
        self._pinned: dict[tuple[str, str], list[Route]] = {}
        for tunnel in topology.network.tunnels:
            route = topology.route([topology.arc_by_hop[hop] for hop in tunnel.hops])
            self._pinned.setdefault((tunnel.sites[0], tunnel.sites[-1]), []).append(route)
        self._found: dict[tuple[str, Ends], list[Route]] = {}

    def is_pinned(self, ends: Ends) -> bool:
        return (ends.src, ends.dst) in self._pinned

    def normal(self, ends: Ends) -> list[Route]:
        """The routes for while nothing is down."""
        if self.is_pinned(ends):
            usable = (route for route in self._pinned[ends.src, ends.dst] if ends.allows(route))
            return [route for route in usable if all(self._topology.capacity_bps[arc] for arc in route.arcs)]
        return self.diverse(ends)

    def diverse(self, ends: Ends) -> list[Route]:
        """The shortest route, others that share as few risks as they can, and the most reliable."""
        return self._remembered(self._find_diverse, ends)

    def resilient(self, ends: Ends) -> list[Route]:
        """Routes of which one is alive, as nearly as `MAX_ROUTES` allows, whenever the two sites are connected."""
        return self._remembered(self._find_resilient, ends)

    def _remembered(self, find: Callable[[Ends], Iterable[Route | None]], ends: Ends) -> list[Route]:
        if (key := (find.__name__, ends)) not in self._found:
            self._found[key] = [route for route in dict.fromkeys(find(ends)) if route]
        return self._found[key]

    def _find_diverse(self, ends: Ends) -> Iterator[Route | None]:
        topology = self._topology
        weights = topology.length
        for _ in range(DIVERSE_ROUTES):
            yield (route := topology.cheapest(ends, weights))
            if route is None:
                return
            shared = (bool(mask & route.risks) for mask in topology.risks_by_arc)
            weights = [weight + _SHARED_RISK_PENALTY * hit for weight, hit in zip(weights, shared, strict=True)]
        yield topology.cheapest(ends, [chance + 1e-15 for chance in topology.unreliability])

    def _find_resilient(self, ends: Ends) -> list[Route]:
        topology, routes = self._topology, list(self.diverse(ends))
        cuts: set[int] = set()
        while routes and len(routes) < MAX_ROUTES:
            outages = likeliest_outages(topology.risks, dict.fromkeys(routes, 1), 1)
            for failed, _ in (outage for outage in outages if outage[0] not in cuts):
                weights = topology.without(topology.length, topology.risks.links_down(failed))
                if route := topology.cheapest(ends, weights):
                    routes.append(route)
                    break
                cuts.add(failed)
            else:
                break
        return routes
