"""The switch program: what each site's switch does, with every label, weight and failover decided.

Ids are local to a switch, and above 0. A target only translates this.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from wanloom.model.match import Alternative
from wanloom.model.network import Attachment, Site
from wanloom.model.plan import NORMAL, PairKey
from wanloom.p4src.wire import BURST_S, MAX_BURST_BITS, MIN_BURST_BITS


class Share(NamedTuple):
    """So many hash slots go to this start in this queue. With no start they are dropped."""

    start: int | None
    queue: int
    slots: int


Split = tuple[Share, ...]


class Exit(NamedTuple):
    """Out of this port, with the next switch's label."""

    port: int
    label: int


@dataclass(frozen=True)
class Ingress:
    """A pair that enters the WAN at this switch."""

    id: int
    key: PairKey
    demand_number: int
    """The same on every switch."""
    attachment: Attachment
    forms: tuple[tuple[int, Alternative], ...]
    """Its match, as IP versions with alternatives that name a protocol wherever they have a port."""
    bandwidth_bps: float


@dataclass(frozen=True)
class Start:
    """The way into a tunnel, towards one attachment at its far end: this switch's own label for each IP version."""

    id: int
    tunnel: str
    attachment: str
    label_by_family: Mapping[int, int]


@dataclass(frozen=True)
class Limit:
    """The second meter, which holds a pair's reserved traffic on one tunnel to its reservation."""

    id: int
    ingress: int
    start: int
    rate_bps: float


@dataclass(frozen=True)
class Table:
    """For the normal table, everything. For a failover table, only what differs from that."""

    split_by_ingress: Mapping[int, Split]
    limit_by_use: Mapping[tuple[int, int], Limit | None]
    """By (ingress, start). None lifts a normal limit."""


@dataclass(frozen=True)
class Swap:
    """Forward a label. While the exit's port is down, take the backup, unreserved."""

    label: int
    exit: Exit
    backup: Exit | None


@dataclass(frozen=True)
class Delivery:
    """Pop a label, and hand the packet to an attachment. Only MPLS tells IP versions apart; elsewhere it is 0."""

    label: int
    family: int
    attachment: Attachment


@dataclass(frozen=True)
class SwitchProgram:
    site: Site
    ingresses: tuple[Ingress, ...]
    starts: tuple[Start, ...]
    table_by_number: Mapping[int, Table]
    """The normal table, and the failover tables that concern this switch."""
    id_by_split: Mapping[Split, int]
    """Of the splits in those tables. Equal ones share an id."""
    swaps: tuple[Swap, ...]
    deliveries: tuple[Delivery, ...]
    arrivals: frozenset[tuple[int, int]]
    """The (port, label) by which packets come from other switches."""
    link_ports: tuple[int, ...]

    @property
    def arrival_ports(self) -> list[int]:
        """Labels are accepted on these ports alone, so a host can't choose its own tunnel or queue."""
        return sorted({port for port, _ in self.arrivals})

    @cached_property
    def ingress_by_id(self) -> dict[int, Ingress]:
        return {ingress.id: ingress for ingress in self.ingresses}

    @property
    def limits(self) -> list[Limit]:
        found = (limit for table in self.table_by_number.values() for limit in table.limit_by_use.values())
        return list(dict.fromkeys(limit for limit in found if limit))


@dataclass(frozen=True)
class SwitchState:
    """All that changes on a switch as links fail: the pointer, and what no table holds.

    `rewrites` replace the splits of pairs that lost a further tunnel. `holds` are the (ingress, start) whose traffic
    stays unreserved for now. The pointer has a flag for each, so those of an earlier state do nothing once it moves.
    """

    table: int = NORMAL
    rewrites: tuple[tuple[int, Split], ...] = ()
    holds: tuple[tuple[int, int], ...] = ()


def burst_bits(rate_bps: float) -> float:
    return min(max(rate_bps * BURST_S, MIN_BURST_BITS), MAX_BURST_BITS)
