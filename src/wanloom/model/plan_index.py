"""Look-ups into a plan's two longest lists, its changes and its backups. A `Plan` makes each once."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from wanloom.model.network import Tunnel

if TYPE_CHECKING:
    from wanloom.model.plan import Backup, FailoverTable

Changes = dict[int, dict[str, float]]
"""A pair's reservations by the number of each table that changes them."""


def changes_by_demand(failover: Iterable["FailoverTable"]) -> dict[str, dict[int, Changes]]:
    """The changes by demand id and by the index of the pair."""
    found: dict[str, dict[int, Changes]] = {}
    for number, table in enumerate(failover, 1):
        for change in table.changes:
            if (by_pair := found.get(change.demand)) is None:
                by_pair = found[change.demand] = {}
            if (changes := by_pair.get(change.pair)) is None:
                changes = by_pair[change.pair] = {}
            changes[number] = change.reserved_bps
    return found


def distinct(normal: dict[str, float], changes: Changes) -> list[dict[str, float]]:
    by_identity = {id(normal): normal}
    for reserved_bps in changes.values():
        by_identity[id(reserved_bps)] = reserved_bps
    return list(by_identity.values())


def hop_of(tunnel: Tunnel, site: str, link: str) -> int:
    """The place in a tunnel of the hop from a switch over a link, or -1."""
    sites, links = tunnel.sites, tunnel.links
    for index in range(len(links)):
        if links[index] == link and sites[index] == site:
            return index
    return -1


def vias_by_tunnel(tunnels: dict[str, Tunnel], backups: Iterable["Backup"]) -> dict[str, list[Tunnel | None]]:
    """For each tunnel that has backups, that of each hop. One that starts at no hop of its tunnel is left out."""
    found: dict[str, list[Tunnel | None]] = {}
    for backup in backups:
        tunnel, via = tunnels[backup.tunnel], tunnels[backup.via]
        if (vias := found.get(backup.tunnel)) is None:
            vias = found[backup.tunnel] = [None] * len(tunnel.links)
        if (index := hop_of(tunnel, via.sites[0], backup.link)) >= 0:
            vias[index] = via
    return found
