"""Attachments, ports and prefixes for a network that leaves them out. The same input always gets the same ones."""

import ipaddress
import itertools
from collections.abc import Iterator, Sequence

from wanloom.model.demand import Demand
from wanloom.model.match import Prefix, parse_prefix, prefixes_overlap
from wanloom.model.network import Attachment, Network, Port

_POOLS = ("10.0.0.0/8", "100.64.0.0/10", "172.16.0.0/12", "198.18.0.0/15")
_LAST_RESORT = ipaddress.IPv6Network("fd77:616e::/32")


def complete_network(network: Network, demands: Sequence[Demand]) -> Network:
    """Give every site an attachment, every attachment a port and a prefix, and every link its two ports."""
    free_ports = _free_ports(network)
    free_prefixes = _free_prefixes(network, demands)

    def complete(site: str, attachment: Attachment) -> Attachment:
        given: dict[str, object] = {}
        if attachment.port is None:
            given["port"] = next(free_ports[site])
        if not attachment.prefixes:
            given["prefixes"] = (str(next(free_prefixes)),)
        return attachment.model_copy(update={**given, "assigned": (*attachment.assigned, *given)})

    default = (Attachment(name="lan", assigned=("name",)),)
    sites = tuple(
        site.model_copy(
            update={"attachments": tuple(complete(site.name, each) for each in site.attachments or default)}
        )
        for site in network.sites
    )
    links = []
    for link in network.links:
        ends = (("a_port", link.a, link.a_port), ("b_port", link.b, link.b_port))
        ports = {field: next(free_ports[site]) for field, site, port in ends if port is None}
        links.append(link.model_copy(update={**ports, "assigned": (*link.assigned, *ports)}))
    return network.model_copy(update={"sites": sites, "links": tuple(links)})


def _free_ports(network: Network) -> dict[str, Iterator[Port]]:
    taken = {site.name: {each.port.number for each in site.attachments if each.port} for site in network.sites}
    for link in network.links:
        for site, port in ((link.a, link.a_port), (link.b, link.b_port)):
            taken[site].update([port.number] if port else [])

    def free(numbers: set[int]) -> Iterator[Port]:
        return (Port(number=number) for number in itertools.count(1) if number not in numbers)

    return {site: free(numbers) for site, numbers in taken.items()}


def _free_prefixes(network: Network, demands: Sequence[Demand]) -> Iterator[Prefix]:
    """Private blocks, from 10.1.0.0/16 on, that no declared prefix and no match's destination touches."""
    attachments = [attachment for site in network.sites for attachment in site.attachments]
    taken = {parse_prefix(text) for attachment in attachments for text in attachment.prefixes}
    for alternative in (each for demand in demands for pair in demand.pairs for each in pair.alternatives):
        if alternative.dst and alternative.dst.prefixlen:  # Nothing can stay clear of a default route.
            taken.add(alternative.dst)
    length = 16 if len(attachments) + len(network.sites) < 250 else 20
    for pool in map(ipaddress.IPv4Network, _POOLS):
        for block in itertools.islice(pool.subnets(new_prefix=length), 1, None):
            if not any(prefixes_overlap(block, prefix) for prefix in taken):
                yield block
    yield from _LAST_RESORT.subnets(new_prefix=48)
