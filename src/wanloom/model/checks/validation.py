"""Faults in a network or in demands that no single field shows. Each problem carries its place in the document."""

import contextlib
import itertools
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence

from wanloom.errors import MAX_PROBLEMS, Place, Problem, listed, quote, suggestion
from wanloom.model.checks.gateways import gateway_problems
from wanloom.model.checks.problems import repeats, unknown
from wanloom.model.checks.routes import walk_fault
from wanloom.model.checks.switches import switch_problems
from wanloom.model.demand import Demand, Pair
from wanloom.model.network import MAX_BUDGET_MS, Network
from wanloom.model.plan import PlannedDemand
from wanloom.model.sites import Port, Site

MAX_PAIRS = 100_000
"""The limit on the pairs of all the demands that are planned together."""
MAX_ALTERNATIVES = 1_000_000
"""The limit on the alternatives in the matches of all the demands that are planned together.

One with no `dst`, or a match that is left out, becomes one for each prefix of the far end.
"""


def network_problems(network: Network) -> list[Problem]:
    checks = (
        *(_repeated_names, switch_problems, gateway_problems),
        *(_link_problems, _port_problems, _group_and_tunnel_problems, _budget_problems),
    )
    return list(itertools.islice((problem for check in checks for problem in check(network)), MAX_PROBLEMS))


def _budget_problems(network: Network) -> Iterator[Problem]:
    if (ms := network.queueing_budget_ms) is not None and not 0 < ms <= MAX_BUDGET_MS:
        message = f"the queueing_budget is {ms:g} ms; give one above 0 and of at most 1 s, such as 1 ms"
        yield Problem("bad-value", message, ("queueing_budget",))


def _group_and_tunnel_problems(network: Network) -> Iterator[Problem]:
    for index, group in enumerate(network.risk_groups):
        for position, link in enumerate(group.links):
            if link not in network.parts:
                place = ("risk_groups", index, "links", position)
                yield unknown("link", link, sorted(network.parts), f"risk group {quote(group.name)} holds", place)
    for index, tunnel in enumerate(network.tunnels):
        if fault := walk_fault(network, tunnel):
            yield Problem("bad-tunnel", f"the pinned tunnel {fault}", ("tunnels", index))


def _repeated_names(network: Network) -> Iterator[Problem]:
    lists: list[tuple[str, Place, list[str]]] = [
        ("site", ("sites",), [site.name for site in network.sites]),
        ("link", ("links",), [link.name for link in network.links]),
        ("risk group", ("risk_groups",), [group.name for group in network.risk_groups]),
    ]
    for index, site in enumerate(network.sites):
        lists.append(("attachment", ("sites", index, "attachments"), [each.name for each in site.attachments]))
    for kind, parent, names in lists:
        for place, name in repeats(((*parent, index), name) for index, name in enumerate(names)):
            yield Problem("duplicate", f"{kind} {quote(name)} appears twice; remove or rename one", place)


def _link_problems(network: Network) -> Iterator[Problem]:
    for index, link in enumerate(network.links):
        for end, site in (("a", link.a), ("b", link.b)):
            if site in network.switch_by_name:
                continue
            user, place = f"link {quote(link.name)} ends at", ("links", index, end)
            if site in network.site_by_name:
                own = listed([quote(each.name) for each in network.site_by_name[site].switches], "or")
                yield Problem("bad-link", f"{user} the site {quote(site)}, but links join switches; write {own}", place)
            else:
                yield unknown(("site", "switch")[network.format - 1], site, network.switch_by_name, user, place)
        if link.a == link.b:
            yield Problem(
                "bad-link",
                f"link {quote(link.name)} must join two different {('sites', 'switches')[network.format - 1]}",
                ("links", index),
            )


def _port_problems(network: Network) -> Iterator[Problem]:
    """The ports that are used twice, or named inconsistently.

    A link has its port to itself. Attachments may share one if their VLANs differ.
    """
    where: Place
    users: list[tuple[str, Port | None, int | str | None, str, Place]] = []
    for index, site in enumerate(network.sites):
        for position, each in enumerate(site.attachments):
            place = ("sites", index, "attachments", position)
            for number, home in enumerate(site.homes(each, are_named=False)):
                where = (*place, "homes", number) if each.homes else place
                users.append((home.switch, home.port, home.vlan, f"attachment {quote(each.name)}", where))
    for index, link in enumerate(network.links):
        users.append((link.a, link.a_port, "all", f"link {quote(link.name)}", ("links", index, "a_port")))
        users.append((link.b, link.b_port, "all", f"link {quote(link.name)}", ("links", index, "b_port")))
    user_by_vlan: dict[tuple[str, int], dict[int | str | None, str]] = defaultdict(dict)
    named: dict[tuple[str, int | str], Port] = {}
    for site_name, port, vlan, user, where in users:
        if port is None:
            continue
        earlier = user_by_vlan[site_name, port.number]
        if other := next((name for tag, name in earlier.items() if "all" in (tag, vlan) or tag == vlan), None):
            mend = "give one another port" + ("" if vlan == "all" else " or VLAN")
            yield Problem("duplicate", f"{user} and {other} both use port {port.number} of {site_name}; {mend}", where)
        earlier[vlan] = user
        if port.name and any(named.setdefault((site_name, key), port) != port for key in (port.number, port.name)):
            message = f"{user} pairs port {port.number} of {site_name} with {quote(port.name)}, unlike an earlier entry"
            yield Problem("duplicate", message, where)


def demand_problems(network: Network, demands: Sequence[Demand], ids: Collection[str] | None = None) -> list[Problem]:
    """The faults of demands on this network. Places are (demand index, "pairs", pair index, field).

    `ids` are those that a `diverse_from` may name. With None it may name one that has gone, or is yet to come.
    """
    return list(itertools.islice(_demand_problems(network, demands, ids), MAX_PROBLEMS))


def _demand_problems(network: Network, demands: Sequence[Demand], ids: Collection[str] | None) -> Iterator[Problem]:
    for place, name in repeats(((index,), demand.id) for index, demand in enumerate(demands)):
        yield Problem("duplicate", f"demand {quote(name)} appears twice", place)
    is_bounded = any(pair.max_latency_ms is not None for demand in demands for pair in demand.pairs)
    untimed = next((link for link in network.links if link.latency_ms is None), None) if is_bounded else None
    for index, demand in enumerate(demands):
        yield from _path_rule_problems(demand, index, ids)
        for position, pair in enumerate(demand.pairs):
            user, place = f"demand {quote(demand.id)}", (index, "pairs", position)
            yield from _pair_problems(network, pair, user, place)
            if untimed and pair.max_latency_ms is not None:
                message = (
                    f"{user} has a max_latency, but link {quote(untimed.name)} has no latency; give every link one"
                )
                yield Problem("missing-latency", message, (*place, "max_latency"))


def _path_rule_problems(demand: Demand, index: int, ids: Collection[str] | None) -> Iterator[Problem]:
    user = f"demand {quote(demand.id)}"
    if demand.symmetric and 2 * len(demand.mirrors) < len(demand.pairs):
        message = f"{user} is symmetric, but a pair has no way back; give it a reverse_bandwidth, or a row with that id"
        yield Problem("bad-pair", message, (index, "symmetric"))
    for name in demand.diverse_from:
        if name == demand.id:
            yield Problem("bad-value", f"{user} is diverse_from itself", (index, "diverse_from"))
        elif ids is not None and name not in ids:
            message = f"{user} is diverse_from {quote(name)}, which is none of the demands{suggestion(name, ids)}"
            yield Problem("unknown-demand", message, (index, "diverse_from"))


def size_problems(network: Network, demands: Sequence[Demand]) -> list[Problem]:
    """The problem, if valid demands have too many pairs or alternatives.

    Those of a plan don't count, so that a stored plan of any size can still be compiled.
    """
    pairs = [pair for demand in demands if not isinstance(demand, PlannedDemand) for pair in demand.pairs]
    if len(pairs) > MAX_PAIRS:
        return [Problem("too-large", f"the demands have {len(pairs):,} pairs, above the limit of {MAX_PAIRS:,}")]
    count = 0
    for pair in pairs:
        far = network.site_by_name[pair.dst]
        prefixes = len(far.attachment(pair.dst_attachment).prefixes) if far.attachments else 0
        count += sum(1 if "dst=" in each else prefixes or 1 for each in (pair.match or "").split(" or "))
    if count > MAX_ALTERNATIVES:
        message = f"the matches come to {count:,} alternatives, above the limit of {MAX_ALTERNATIVES:,}"
        return [Problem("too-large", f"{message}; give matches a dst, or attachments fewer prefixes")]
    return []


def _pair_problems(network: Network, pair: Pair, user: str, place: Place) -> Iterator[Problem]:
    for name, attachment, verb, end in (
        (pair.src, pair.src_attachment, "starts", "src"),
        (pair.dst, pair.dst_attachment, "ends", "dst"),
    ):
        if name not in network.site_by_name:
            yield unknown("site", name, network.site_by_name, f"{user} {verb} at", (*place, end))
        elif fault := _attachment_fault(network.site_by_name[name], attachment, end):
            yield Problem("unknown-attachment", f"{user} {verb} at {fault}", (*place, f"{end}_attachment"))
    if pair.src == pair.dst:
        yield Problem("bad-pair", f"{user} starts and ends at {quote(pair.src)}; it needs two sites", (*place, "dst"))
    for name in pair.avoid:
        if name in (pair.src, pair.dst):
            yield Problem("bad-pair", f"{user} avoids {quote(name)}, which is one of its own ends", (*place, "avoid"))
        elif name not in network.parts_by_name:
            kind = ("site or link", "site, switch, home or link")[network.format - 1]
            yield unknown(kind, name, network.parts_by_name, f"{user} avoids", (*place, "avoid"))
    if pair.avoid and network.format == 2 and (fault := _avoided_homes(network, pair)):
        yield Problem("bad-pair", f"{user} avoids {fault}", (*place, "avoid"))


def _avoided_homes(network: Network, pair: Pair) -> str | None:
    def avoided(site: str, attachment: str | None) -> list[str | None]:
        homes = network.homes(site, attachment).by_switch.items()
        return [next((name for name in (switch, home.name) if name in pair.avoid), None) for switch, home in homes]

    with contextlib.suppress(KeyError):  # An unknown end is a problem of its own.
        if name := next(filter(None, avoided(pair.src, pair.src_attachment)), None):
            return f"{quote(name)}, but its own site may send it in there"
        if all(avoided(pair.dst, pair.dst_attachment)):
            return f"every way into {quote(pair.dst)}"
    return None


def _attachment_fault(site: Site, name: str | None, end: str) -> str | None:
    names = [attachment.name for attachment in site.attachments]
    if name in names or (name is None and len(names) < 2):
        return None
    if not names:
        return f"attachment {quote(name)}, but {quote(site.name)} lists no attachments"
    cause = "has several attachments" if name is None else f"has no attachment {quote(name)}"
    return f"{quote(site.name)}, which {cause}; set {end}_attachment to one of {', '.join(map(quote, names))}"
