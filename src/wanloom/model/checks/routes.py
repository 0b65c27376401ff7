"""The audit of a plan's tunnels and backups: that all names are known, and that each leads where it must."""

from wanloom.errors import quote, suggestion
from wanloom.model.network import Network, Tunnel
from wanloom.model.plan import Backup, Plan
from wanloom.model.plan_index import hop_of


def walk_fault(network: Network, tunnel: Tunnel) -> str | None:
    """The reason why a tunnel is no walk from one site to another, if it isn't."""
    sites, links, link_by_name = tunnel.sites, tunnel.links, network.link_by_name
    if len(sites) < 2 or sites[0] == sites[-1]:
        return "must lead from one site to another"
    if len(links) != len(sites) - 1:
        return "must have one link fewer than it has sites"
    for index, name in enumerate(links):
        if (link := link_by_name.get(name)) is None:
            return f"uses the unknown link {quote(name)}{suggestion(name, link_by_name)}"
        site, next_site, a, b = sites[index], sites[index + 1], link.a, link.b
        if not ((site == a and next_site == b) or (site == b and next_site == a)):
            return f"uses link {quote(name)}, which does not join {quote(site)} and {quote(next_site)}"
    if len(set(links)) < len(links) and len(set(tunnel.hops)) < len(links):
        return "crosses a link twice in the same direction"
    return None


def name_faults(plan: Plan) -> list[str]:
    """Faults of tunnels that are no walks, and of names that refer to nothing."""
    faults, network, tunnels = list[str](), plan.network, plan.tunnels
    if plan.format < network.format:
        faults.append("its network has switches, homes or sites that fail, which a plan of format 1 can't have")
    for name, tunnel in tunnels.items():
        if fault := walk_fault(network, tunnel):
            faults.append(f"tunnel {quote(name)} {fault}")
    unknown_tunnels, unknown_links, parts = dict[tuple[str, str], None](), dict[tuple[str, str], None](), network.parts
    for demand in plan.demands:
        for pair in demand.pairs:
            for name in [*pair.reserved_bps, *pair.fallback]:
                if name not in tunnels:
                    unknown_tunnels[f"demand {quote(demand.id)}", name] = None
    for backup in plan.backups:
        for name in (backup.tunnel, backup.via):
            if name not in tunnels:
                unknown_tunnels["a backup", name] = None
        if backup.link not in parts:
            unknown_links["a backup", backup.link] = None
    pair_count_by_id = {demand.id: len(demand.pairs) for demand in plan.demands if demand.admitted}
    for number, table in enumerate(plan.failover, 1):
        user, seen = f"failover table {number}", set[tuple[str, int]]()
        unknown_links |= {(user, link): None for link in table.down if link not in parts}
        for change in table.changes:
            owner, index = change.demand, change.pair
            if not 0 <= index < pair_count_by_id.get(owner, 0):
                faults.append(f"{user} changes pair {index} of {quote(owner)}, which is no pair of an admitted demand")
            if (owner, index) in seen:
                faults.append(f"{user} changes pair {index} of {quote(owner)} twice")
            seen.add((owner, index))
            for name in change.reserved_bps:
                if name not in tunnels:
                    unknown_tunnels[user, name] = None
    faults += [f"{user} names the unknown tunnel {quote(name)}" for user, name in unknown_tunnels]
    return faults + [f"{user} names the unknown link {quote(name)}" for user, name in unknown_links]


def end_faults(plan: Plan) -> list[str]:
    """Faults of tunnels and backups that don't lead from a home of a pair's source to one of its destination."""
    faults, has_homes = [], plan.network.format == 2
    for key, (near, far) in plan.homes_by_pair.items():
        for name in plan.tunnels_of(key):
            tunnel = plan.tunnels[name]
            if tunnel.sites[0] not in near.by_switch or tunnel.sites[-1] not in far.by_switch:
                faults.append(f"{plan.describe(key)}: tunnel {quote(name)} joins other sites")
            for index, via in enumerate(plan.vias(name) if has_homes else ()):
                if via and via.sites[-1] not in far.by_switch:
                    backup = f"the backup of tunnel {quote(name)} for {quote(tunnel.links[index])}"
                    faults.append(f"{plan.describe(key)}: {backup} misses its homes")
    return faults


def backup_faults(plan: Plan) -> list[str]:
    faults, tunnels, site_of = [], plan.tunnels, plan.network.site_by_switch
    hops_by_tunnel: dict[str, int] = {}  # A bit for each that has a backup.
    for backup in plan.backups:
        name, link = backup.tunnel, backup.link
        tunnel, via = tunnels[name], tunnels[backup.via]
        hop, seen = hop_of(tunnel, via.sites[0], link), hops_by_tunnel.get(name, 0)
        if hop < 0 or link in via.links or site_of[via.sites[-1]] is not site_of[tunnel.sites[-1]]:
            faults.append(
                f"{_describe(backup)} does not lead from that link, and around it, to the tunnel's destination"
            )
        if hop >= 0:
            if seen >> hop & 1:
                faults.append(f"{_describe(backup)} appears twice")
            hops_by_tunnel[name] = seen | 1 << hop
    return faults


def _describe(backup: Backup) -> str:
    return f"the backup of tunnel {quote(backup.tunnel)} for link {quote(backup.link)}"
