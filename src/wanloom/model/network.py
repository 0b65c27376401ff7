"""The network: sites, the links between their switches, and what can fail."""

from collections.abc import Collection, Iterable, Mapping, Set
from functools import cached_property
from typing import Any, ClassVar, Literal, NamedTuple, Self, TypeVar

from pydantic import Field

from wanloom.model.record import Bps, Milliseconds, Name, Probability, Record, is_unset
from wanloom.model.sites import Attachment, Home, Port, Site, Switch, describe_switch

DEFAULT_BUDGET_MS = 1.0
MAX_BUDGET_MS = 1000
_Limited = TypeVar("_Limited", Attachment, Home)


class Link(Record):
    """A duplex link between two switches. Both directions fail together, and each has its own capacity.

    `metric` is its length wherever paths are chosen.
    """

    name: Name
    a: Name
    b: Name
    capacity_bps: Bps
    reverse_capacity_bps: Bps | None = None
    failure_probability: Probability
    latency_ms: Milliseconds | None = Field(default=None, alias="latency")
    metric: float | None = Field(default=None, gt=0, le=1e12, exclude_if=is_unset)
    a_port: Port | None = None
    b_port: Port | None = None
    assigned: tuple[str, ...] = ()

    def capacity_from(self, site: str) -> float:
        return self.capacity_bps if site == self.a or self.reverse_capacity_bps is None else self.reverse_capacity_bps

    def far_end(self, site: str) -> str:
        return self.b if site == self.a else self.a

    def port_at(self, site: str) -> Port:
        port = self.a_port if site == self.a else self.b_port
        assert port is not None, "ports are assigned before they are used"
        return port


class RiskGroup(Record):
    """A shared risk link group (SRLG): links or homes that fail together, besides each failing on its own."""

    name: Name
    links: tuple[Name, ...] = Field(min_length=1)
    failure_probability: Probability


class Hop(NamedTuple):
    """One direction of a link: the switch that sends, and the link."""

    site: str
    link: str


class Tunnel(Record):
    """A walk from one switch to another. Its `sites` are switches."""

    sites: tuple[Name, ...]
    links: tuple[Name, ...]

    @property
    def hops(self) -> tuple[Hop, ...]:
        return tuple(map(Hop, self.sites, self.links))

    def survives(self, down: Set[str]) -> bool:
        return down.isdisjoint(self.links)


def entered(up: list[str], *, is_even: bool) -> list[str]:
    """Of an attachment's homes that are up, in order, those at which its traffic enters."""
    return up if is_even else up[:1]


class Homes(NamedTuple):
    """The homes of one attachment by their switches, in order, and whether traffic enters evenly at all that are up."""

    by_switch: dict[str, Home]
    is_even: bool

    def entering(self, down: Set[str]) -> list[str]:
        """The switches at which the attachment's traffic enters, each with an equal share."""
        up = [switch for switch, home in self.by_switch.items() if home.name not in down]
        return entered(up, is_even=self.is_even)

    @property
    def sharers(self) -> range:
        """The numbers of switches that may share the traffic."""
        return range(1, len(self.by_switch) + 1 if self.is_even else 2)


class Indexed(Record):
    """A record with cached look-ups. A copy inherits only those in `fields_by_look_up`, if their fields stay."""

    fields_by_look_up: ClassVar[Mapping[str, Set[str]]] = {}

    def model_copy(self, *, update: Any = None, deep: bool = False) -> Self:
        copy = super().model_copy(update=update, deep=deep)
        kept = {key for key, fields in self.fields_by_look_up.items() if fields.isdisjoint(update or ())}
        for key in copy.__dict__.keys() - type(self).model_fields.keys() - kept:
            del copy.__dict__[key]
        return copy


class Network(Indexed):
    """A WAN. `tunnels` are pinned: a pair that has some uses only those while nothing is down.

    Its **parts** are its links and named homes. A state, and the `down` of a table, is a set of parts.
    `queueing_budget` is the longest that reserved low-latency traffic may wait at each hop.
    """

    name: Name | None = None
    queueing_budget_ms: Milliseconds | None = Field(default=None, alias="queueing_budget", exclude_if=is_unset)
    sites: tuple[Site, ...]
    links: tuple[Link, ...]
    risk_groups: tuple[RiskGroup, ...] = ()
    tunnels: tuple[Tunnel, ...] = ()

    @property
    def budget_ms(self) -> float:
        """The queueing budget, given or not."""
        return self.queueing_budget_ms or DEFAULT_BUDGET_MS

    @cached_property
    def site_by_name(self) -> dict[str, Site]:
        return {site.name: site for site in self.sites}

    @cached_property
    def format(self) -> Literal[1, 2]:
        """The format of its plans: 2 if it says anything of switches, homes or the failure of sites."""
        return 2 if any(site.needs_format_2 for site in self.sites) else 1

    @cached_property
    def switch_by_name(self) -> dict[str, Switch]:
        return {switch.name: switch for site in self.sites for switch in site.all_switches}

    @cached_property
    def site_by_switch(self) -> dict[str, Site]:
        return {switch.name: site for site in self.sites for switch in site.all_switches}

    def describe_switch(self, name: str, *, quoted: bool = False) -> str:
        """A switch in a message. One that this network lacks is called a site, as in format 1."""
        site = self.site_by_switch.get(name)
        return describe_switch(name, site.name if site else name, quoted=quoted)

    def count_switches(self, count: int) -> str:
        """A number of switches in a message. They are called sites if all have the names of theirs."""
        if self.switch_by_name.keys() == self.site_by_name.keys():
            return f"{count:,} site{'s' * (count != 1)}"
        return f"{count:,} switch{'es' * (count != 1)}"

    @cached_property
    def _homes_by_attachment(self) -> dict[tuple[str, str | None], Homes]:
        found: dict[tuple[str, str | None], Homes] = {}
        for site in self.sites:
            for each in site.all_attachments:
                homes = {home.switch: home for home in site.homes(each, are_named=self.format == 2)}
                found[site.name, each.name] = Homes(homes, each.entry == "even" and len(homes) > 1)
                found.setdefault((site.name, None), found[site.name, each.name])
        return found

    def homes(self, site: str, attachment: str | None) -> Homes:
        """The homes of a site's attachment, or with None of its only one."""
        return self._homes_by_attachment[site, attachment]

    @cached_property
    def homes_by_switch(self) -> dict[str, dict[str, Home]]:
        """For each switch, the homes on it by the names of their attachments."""
        found: dict[str, dict[str, Home]] = {name: {} for name in self.switch_by_name}
        for (_, attachment), homes in self._homes_by_attachment.items():
            for switch, home in homes.by_switch.items() if attachment else ():
                found.setdefault(switch, {})[str(attachment)] = home
        return found

    @cached_property
    def home_by_name(self) -> dict[str, Home]:
        return {home.name: home for own in self.homes_by_switch.values() for home in own.values() if home.name}

    @cached_property
    def parts(self) -> frozenset[str]:
        return frozenset([*self.link_by_name, *self.home_by_name])

    @cached_property
    def parts_by_switch(self) -> dict[str, frozenset[str]]:
        """The links and homes that each switch takes down."""
        found = {name: [home.name for home in own.values() if home.name] for name, own in self.homes_by_switch.items()}
        for link in self.links:
            for end in (link.a, link.b):
                found.setdefault(end, []).append(link.name)
        return {name: frozenset(parts) for name, parts in found.items()}

    @cached_property
    def parts_by_name(self) -> dict[str, frozenset[str]]:
        """What is down when a site, switch, home or link is. Of two with one name, the smaller is meant."""
        by_switch = self.parts_by_switch
        by_site = {
            s.name: frozenset[str]().union(*(by_switch[each.name] for each in s.all_switches)) for s in self.sites
        }
        return by_site | by_switch | {name: frozenset([name]) for name in (*self.home_by_name, *self.link_by_name)}

    def parts_of(self, names: Iterable[str]) -> frozenset[str]:
        """The state in which these sites, switches, homes and links are down."""
        return frozenset[str]().union(*map(self.parts_by_name.__getitem__, names))

    def names_of(self, down: Set[str]) -> list[str]:
        """A state as people say it: each site and switch whose homes are down with its links, then the other parts."""
        names, left = [], set(down)
        for name in (*self.site_by_name, *self.switch_by_name) if not left.isdisjoint(self.home_by_name) else ():
            parts = self.parts_by_name[name]
            if len(parts) > 1 and parts <= down and not left.isdisjoint(parts & self.home_by_name.keys()):
                names.append(name)
                left -= parts
        return [*names, *sorted(left)]

    def avoided(self, names: Collection[str]) -> frozenset[str]:
        """The switches, homes and links that a pair's `avoid` rules out. A site stands for its switches."""
        sites = (self.site_by_name[name] for name in names if name in self.site_by_name)
        return frozenset([*names, *(switch.name for site in sites for switch in site.switches)])

    @cached_property
    def link_by_name(self) -> dict[str, Link]:
        return {link.name: link for link in self.links}

    @cached_property
    def links_by_ends(self) -> dict[frozenset[str], list[str]]:
        names: dict[frozenset[str], list[str]] = {}
        for link in self.links:
            names.setdefault(frozenset((link.a, link.b)), []).append(link.name)
        return names

    @cached_property
    def far_end_by_hop(self) -> dict[tuple[str, str], str]:
        return {(site, link.name): link.far_end(site) for link in self.links for site in (link.a, link.b)}

    @cached_property
    def link_by_port(self) -> dict[tuple[str, int], Link]:
        """The link on each (switch, port number), once ports are assigned."""
        return {(site, link.port_at(site).number): link for link in self.links for site in (link.a, link.b)}

    def derated(self, share: float) -> "Network":
        """The network with that share taken off every capacity, which is then whole bits a second."""

        def net(bps: float | None) -> int | None:
            return None if bps is None else int(round(bps * (1 - share), 3))

        links = (
            link.model_copy(
                update={"capacity_bps": net(link.capacity_bps), "reverse_capacity_bps": net(link.reverse_capacity_bps)}
            )
            for link in self.links
        )

        def derated(record: _Limited) -> _Limited:
            return record.model_copy(update={"capacity_bps": net(record.capacity_bps)})

        def attachments(site: Site) -> tuple[Attachment, ...]:
            return tuple(
                derated(a).model_copy(update={"homes": tuple(map(derated, a.homes))}) for a in site.attachments
            )

        sites = (site.model_copy(update={"attachments": attachments(site)}) for site in self.sites)
        return self.model_copy(update={"links": tuple(links), "sites": tuple(sites)})

    @cached_property
    def metric_by_link(self) -> dict[str, float]:
        """Each link's `metric`. By default that is its latency in ms if every link has one, and else 1."""
        is_timed = all(each.latency_ms is not None for each in self.links) and any(k.latency_ms for k in self.links)
        return {each.name: each.metric or (each.latency_ms or 0 if is_timed else 1) for each in self.links}

    def latency_ms(self, links: Iterable[str]) -> float:
        return sum(self.link_by_name[name].latency_ms or 0 for name in links)
