"""How many rules each switch needs, which its `rule_limit` bounds.

That is its Open vSwitch flows or its P4 entries, with the default settings; for both targets, whichever are more. The
planner can't compile after every admission, so it names each rule by what it does, and counts the names. A test holds
the count to the compiler's.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from functools import cache, partial
from ipaddress import ip_address, ip_interface
from typing import NamedTuple

from wanloom.errors import InputError, Problem, quote
from wanloom.model.demand import Demand, Pair, Window
from wanloom.model.lanes import add_lanes, fits_lanes, share_meters
from wanloom.model.match import ICMP6, NEIGHBOUR_DISCOVERY_TYPES
from wanloom.model.network import Network
from wanloom.model.plan import BANDWIDTH_TOLERANCE, NORMAL, PairKey, Plan, pair_keys
from wanloom.model.queueing import is_low_latency
from wanloom.model.rates import spread
from wanloom.model.sites import Home
from wanloom.model.slots import SLOTS, apportion
from wanloom.planner.paths.backups import Vias
from wanloom.planner.paths.ends import Ends
from wanloom.planner.paths.graph import Route
from wanloom.planner.paths.topology import Topology
from wanloom.planner.state.failover_tables import Down
from wanloom.planner.state.routing import Routing

_FLOWS_OF_EVERY_SWITCH = 4  # The entry flow, and what three of the tables do on a miss.
_FLOWS_FOR_A_BROKER = 3  # Beside one for each link: reflect an echo, hand over a frame, and drop one from a site.
_FLOWS_OF_A_GATEWAY = 15  # Six for ARP and discovery, seven for sizes and TTLs, one from its host, and one to it.
_ENTRIES_OF_A_GATEWAY = 2
_FLOWS_OF_AN_INGRESS = ("pointer", "no second meter", "set class")


class CountedRule(NamedTuple):
    """A rule on one switch, which is its `site`, named by what it does.

    Rules with one `meaning` are one rule. Most are both a flow and an entry.
    """

    site: str
    meaning: Hashable
    is_flow: bool = True
    is_entry: bool = True


class RoutedPair(NamedTuple):
    """A pair with everything assigned. `vias_by_route` has all its routes in the order of its fallbacks."""

    key: PairKey
    pair: Pair
    routing: Routing
    vias_by_route: Mapping[Route, Vias]


class Counted(NamedTuple):
    """Which kinds of rule a `rule_limit` bounds: OpenFlow flows, P4 entries, or each of the two."""

    flows: bool = True
    entries: bool = True

    @classmethod
    def of(cls, kinds: Collection[str]) -> "Counted":
        """Raises InputError unless the kinds are flows, entries or both."""
        if not kinds or not set(kinds) <= set(cls._fields):
            raise InputError(
                Problem("bad-value", f"rule_kinds is {quote(kinds)}; give a list of flows, entries or both")
            )
        return cls("flows" in kinds, "entries" in kinds)


def rule_limits(network: Network) -> dict[str, int]:
    return {name: switch.rule_limit for name, switch in network.switch_by_name.items() if switch.rule_limit}


class RuleCounts:
    """The rules of a set of demands, on the switches that have a limit. `tables` start with the normal one."""

    def __init__(self, topology: Topology, tables: Sequence[Down], counted: Counted) -> None:
        self.counted = counted
        self.limit_by_site = rule_limits(topology.network)
        self.rules_by_demand: dict[str, frozenset[CountedRule]] = {}
        self._topology, self._tables = topology, tables
        self._dead_by_table = [frozenset(topology.arcs_of(down)) for down in tables]
        self._tables_by_arc: dict[int, list[int]] = defaultdict(list)
        for number, dead in enumerate(self._dead_by_table):
            for arc in dead:
                self._tables_by_arc[arc].append(number)
        self._window_by_demand: dict[str, Window] = {}
        self._ever = self._tally()

    def __contains__(self, rule: CountedRule) -> bool:
        return rule in self._ever.users

    def _tally(self) -> "_Tally":
        ports = Counter(hop.site for hop in self._topology.hops[: self._topology.link_arcs])
        flows = Counter({switch: links + _FLOWS_FOR_A_BROKER for switch, links in ports.items()})
        ports += ports  # A link's port is watched, and takes brokers' frames.
        homes = self._topology.network.home_by_name.values()
        ports.update(switch for switch, _ in {(home.switch, home.port or home.name) for home in homes})
        for switch in self.limit_by_site:
            for name, home in self._topology.network.homes_by_switch[switch].items():
                if home.address:
                    prefixes = self._topology.network.site_by_switch[switch].attachment(name).prefixes
                    shared = _rules_of_addresses(home) + len(set(prefixes))
                    flows[switch] += _FLOWS_OF_A_GATEWAY + shared
                    ports[switch] += _ENTRIES_OF_A_GATEWAY + shared
        return _Tally(flows, ports, self.counted)

    def add(self, demand: Demand, pairs: Iterable[RoutedPair]) -> None:
        found = [rule for pair in pairs if pair.pair.bandwidth_bps for rule in self._rules(pair)]
        found += self._low_latency_rules(demand) if is_low_latency(demand) else ()
        self.rules_by_demand[demand.id] = rules = frozenset(each for each in found if each.site in self.limit_by_site)
        self._window_by_demand[demand.id] = demand.window
        self._ever.change(rules, 1)

    def discard(self, name: str) -> None:
        self._window_by_demand.pop(name, None)
        self._ever.change(self.rules_by_demand.pop(name, ()), -1)

    def most(self) -> dict[str, int]:
        """The most rules that each switch holds at one time."""
        if len(set(self._window_by_demand.values())) <= 1:
            return {site: self._ever.count(site) for site in self.limit_by_site}
        windows, tally = self._window_by_demand.items(), self._tally()
        most = {site: tally.count(site) for site in self.limit_by_site}
        events = [*((own.start, 1, name) for name, own in windows), *((own.end, -1, name) for name, own in windows)]
        for _, sign, name in sorted(event for event in events if event[0] < math.inf):
            tally.change(self.rules_by_demand[name], sign)
            most = {site: max(count, tally.count(site)) for site, count in most.items()}
        return most

    def above_limits(self) -> dict[str, int]:
        """The counts of the switches that are ever above their limit."""
        if all(self._ever.count(site) <= limit for site, limit in self.limit_by_site.items()):
            return {}
        return {site: count for site, count in self.most().items() if count > self.limit_by_site[site]}

    def _rules(self, routed: RoutedPair) -> Iterator[CountedRule]:
        key, pair, _, vias_by_route = routed
        for switch in self._topology.network.homes(pair.src, pair.src_attachment).by_switch:
            if switch not in self.limit_by_site:
                continue
            yield from (CountedRule(switch, name, is_entry=False) for name in _FLOWS_OF_AN_INGRESS)
            yield from (CountedRule(switch, ("match", key, index)) for index in range(len(pair.exact_forms)))
            if any(family == 6 and form.proto in (None, ICMP6) for family, form in pair.exact_forms):
                yield from (
                    CountedRule(switch, ("discovery", kind), is_entry=False) for kind in NEIGHBOUR_DISCOVERY_TYPES
                )
            yield from self._splits(routed, switch)
        for family in pair.families:
            for route, vias in vias_by_route.items():
                yield from self._labels(route, vias, (pair.dst_attachment, family))

    def _low_latency_rules(self, demand: Demand) -> Iterator[CountedRule]:
        """Every switch must then know that class. This is a bound, as a switch may have no label to use it on."""
        network = self._topology.network
        for switch in (
            each for pair in demand.pairs for each in network.homes(pair.src, pair.src_attachment).by_switch
        ):
            yield CountedRule(switch, "set low latency", is_entry=False)
        for switch in self.limit_by_site:
            yield CountedRule(switch, "read low latency")
            queued = (name for name, home in network.homes_by_switch[switch].items() if home.capacity_bps is not None)
            yield from (CountedRule(switch, ("low latency", n, f), is_entry=False) for n in queued for f in (4, 6))

    def _labels(self, route: Route, vias: Vias, delivery: Hashable, first: int = 0) -> Iterator[CountedRule]:
        """The rules that forward a route's labels, and deliver its packets.

        A label stands for the rest of a walk with its backups. A backup needs none where it starts.
        """
        hops, link_arcs = self._topology.hops, self._topology.link_arcs
        for index, (arc, via) in enumerate(zip(route, vias, strict=True)):
            if arc >= link_arcs:
                continue
            if index >= first and hops[arc].site in self.limit_by_site:
                yield CountedRule(hops[arc].site, ("label", route[index:], vias[index:], delivery))
            if (far := hops[arc ^ 1].site) in self.limit_by_site:
                yield CountedRule(far, ("arrival", arc))
                yield CountedRule(far, "read class", is_entry=False)
            if via:
                yield from self._labels(via, (None,) * len(via), delivery, first=1)
        for arc in route[-1:]:
            yield CountedRule(last := hops[arc if arc >= link_arcs else arc ^ 1].site, ("delivery", delivery))
            if arc in self._topology.limited_exits:
                yield CountedRule(last, ("reserved delivery", delivery), is_entry=False)

    def _splits(self, routed: RoutedPair, switch: str) -> Iterator[CountedRule]:
        """The rules of a pair's starts, splits and second meters at one home of its source.

        A failover table has rules only for what differs from normal.
        """
        key, pair, (normal, changes), vias_by_route = routed
        topology, bandwidth_bps = self._topology, pair.bandwidth_bps
        homes = topology.network.homes(pair.src, pair.src_attachment)
        here = homes.by_switch[switch].name or switch
        start = {
            r: (r, vias, pair.dst_attachment)
            for r, vias in vias_by_route.items()
            if r and topology.hops[r[0]].site == here
        }
        watched = [arc for route in (*(r for r, _ in normal if r in start), *list(start)[:1]) for arc in route]
        watched += topology.arcs_of(home.name for home in homes.by_switch.values() if home.name)
        usual: tuple[object, dict[Route, int | None]] = (None, {})
        lanes: dict[tuple[Route, int], int] = {}
        own_home = frozenset(topology.arcs_of(filter(None, [homes.by_switch[switch].name])))
        for number in sorted({NORMAL, *changes, *(number for arc in watched for number in self._tables_by_arc[arc])}):
            down, dead = self._tables[number], self._dead_by_table[number]
            live = {
                r: bps for r, bps in sorted(changes.get(number, normal)) if bps and r in start and dead.isdisjoint(r)
            }
            entering = homes.entering(down)
            share_bps = bandwidth_bps / len(entering) if switch in entering else 0
            reserved, left_bps = spread(share_bps, live) if share_bps else ({}, bandwidth_bps)
            lane_by_route = {}
            if homes.is_even and fits_lanes(live, bandwidth_bps, len(entering)):  # Else the compiler refuses it.
                add_lanes(lanes, live, bandwidth_bps, len(entering))
                lane_by_route = {r: lanes[r, bps] for r, bps in share_meters(live, share_bps, bandwidth_bps).items()}
            shares: dict[Hashable, float] = {
                (start[r], lane_by_route.get(r, 0), True): bps for r, bps in reserved.items()
            }
            if left_bps:
                beyond = dead - own_home
                shares[next((start[route] for route in start if beyond.isdisjoint(route)), None), 0, False] = left_bps
            if shares != usual[0]:
                yield CountedRule(switch, ("split", key, down))
                yield from _shares(switch, shares, len(reserved))
            whole_bps = bandwidth_bps * (1 - BANDWIDTH_TOLERANCE)
            meters = {route: bps if bps < whole_bps else None for route, bps in live.items()}
            yield from (
                CountedRule(switch, ("meter", key, down, r)) for r, bps in meters.items() if bps != usual[1].get(r)
            )
            usual = (shares, meters) if number == NORMAL else usual
        yield from (CountedRule(switch, ("lane's meter", key, route, lane)) for (route, _), lane in lanes.items())
        for route, lane in (*((route, 0) for route in start), *((route, lane) for (route, _), lane in lanes.items())):
            yield from (CountedRule(switch, ("start", start[route], lane, family)) for family in pair.families)


def _rules_of_addresses(home: Home) -> int:
    """One for each of a gateway's addresses and the link-local ones, and three for BGP and BFD with each next hop."""
    versions = [ip_interface(text).version for text in home.address]
    return len(versions) + 1 + 3 * sum(versions.count(ip_address(text).version) for text in home.next_hop if home.bgp)


def _shares(site: str, bps_by_share: Mapping[Hashable, float], reserved: int) -> Iterator[CountedRule]:
    """The P4 entries of a split: one for each share of each distinct split."""
    rates = list(bps_by_share.values())
    is_reserved = [index < reserved for index in range(len(rates))]
    slots = apportion(rates, is_reserved)
    # A tie is settled by ids that only the compiler knows, so only the same proportions are sure to be the same split.
    is_tied = slots != apportion(rates[::-1], is_reserved[::-1])[::-1]
    sizes: Sequence[float] = [SLOTS * bps / sum(rates) for bps in rates] if is_tied else slots
    split = tuple((share, size) for share, size in zip(bps_by_share, sizes, strict=True) if size)
    return (CountedRule(site, ("share", split, index), is_flow=False) for index in range(sum(map(bool, slots))))


class _Tally:
    """How many demands use each rule. It starts with the `flows` and `entries` that ports have, whatever they carry."""

    def __init__(self, flows: Counter[str], entries: Counter[str], counted: Counted) -> None:
        self._counted = counted
        self.users = Counter[CountedRule]()
        self._flows, self._entries = flows, entries

    def change(self, rules: Iterable[CountedRule], sign: int) -> None:
        for rule in rules:
            self.users[rule] = users = self.users[rule] + sign
            if users == (sign > 0):
                self._flows[rule.site] += sign * rule.is_flow
                self._entries[rule.site] += sign * rule.is_entry
            if not users:
                del self.users[rule]

    def count(self, site: str) -> int:
        flows, entries = _FLOWS_OF_EVERY_SWITCH + self._flows[site], self._entries[site]
        return max(flows * self._counted.flows, entries * self._counted.entries)


def rules_of(topology: Topology, plan: Plan, counted: Counted, demands: Iterable[Demand] | None = None) -> RuleCounts:
    """For a merged plan with everything assigned: the rules of these of its demands, or of all that have any."""
    counts = RuleCounts(topology, plan.down_by_table, counted)

    @cache
    def walk(ends: Ends, name: str) -> tuple[Route, Vias]:
        route = topology.route(plan.tunnels[name], ends) or ()
        vias = (plan.backup(name, *topology.hops[arc]) for arc in route)
        return route, tuple(topology.route(via, Ends(via.sites[0], ends.dst)) if via else None for via in vias)

    def routed(key: PairKey) -> RoutedPair:
        pair = plan.pair_by_key[key]
        src, dst, _, _, near, *_ = topology.ends(pair)
        own = partial(walk, Ends(src, dst, near=near))
        tables = {
            number: tuple((own(name)[0], int(bps)) for name, bps in plan.reservations(key, number).items())
            for number in (NORMAL, *plan.changes_by_pair[key])
        }
        return RoutedPair(key, pair, Routing(tables.pop(NORMAL), tables), dict(map(own, pair.fallback)))

    admitted = (demand for demand in plan.demands if demand.admitted) if demands is None else demands
    for demand in admitted if counts.limit_by_site else ():
        counts.add(demand, map(routed, pair_keys(demand)))
    return counts
