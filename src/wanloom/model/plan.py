"""The plan: what was admitted, and what is reserved for it in each state."""

from collections.abc import Iterator, Mapping, Sequence, Set
from functools import cached_property
from itertools import chain
from typing import ClassVar, Final, Literal, NamedTuple

from pydantic import Field

from wanloom.errors import quote
from wanloom.model import plan_index
from wanloom.model.demand import Demand, Pair
from wanloom.model.network import Homes, Indexed, Network, Tunnel
from wanloom.model.record import Bps, Moment, Name, Probability, Record

PLAN_FORMAT: Final = 2
"""The latest format. A plan has that of its network."""
NORMAL = 0
"""The table number of the normal reservations. `failover[i]` is table i + 1."""
BANDWIDTH_TOLERANCE = 1e-6
"""The relative tolerance on bandwidths. It lets a plan from another tool state its rates in rounded decimals."""
CHANGE_REFUSED = "it keeps its earlier terms, as the change was refused"


class PairKey(NamedTuple):
    """The identity of a pair: its demand's id, and its index in that demand."""

    demand: str
    pair: int


def pair_keys(demand: Demand) -> list[PairKey]:
    return [PairKey(demand.id, index) for index in range(len(demand.pairs))]


class PlannedPair(Pair):
    """A pair with its normal reservations by tunnel, and the `fallback` tunnels for traffic that finds none."""

    requested_bps: Bps | None = None
    reserved_bps: dict[Name, Bps] = Field(default_factory=dict)
    fallback: tuple[Name, ...] = ()

    @property
    def asked_bps(self) -> float:
        return self.bandwidth_bps if self.requested_bps is None else self.requested_bps


class PlannedDemand(Demand):
    """A demand with its verdict. `availability` is its certificate: a lower bound, 0 if it was rejected.

    One with a `requested_availability` is only **carried**: `admitted` then means no more than that it has rules.
    """

    pairs: tuple[PlannedPair, ...] = Field(min_length=1)
    admitted: bool = Field(strict=True)
    availability: Probability = 0.0
    reason: str | None = None
    requested_availability: Probability | None = None
    meets_target: bool | None = None

    @property
    def keeps_earlier_terms(self) -> bool:
        return self.admitted and (self.reason or "").startswith(CHANGE_REFUSED)

    @property
    def is_promise(self) -> bool:
        """A plan from another tool may admit a pair with no bandwidth, which promises nothing."""
        return self.admitted and not self.is_best_effort and all(pair.bandwidth_bps for pair in self.pairs)

    @property
    def is_best_effort(self) -> bool:
        """Whether its class or its scheme promises nothing."""
        return self.requested_availability is not None or self.traffic_class != "guaranteed"

    @property
    def asked_bps(self) -> float:
        return sum(pair.asked_bps for pair in self.pairs)

    @property
    def asked_availability(self) -> float:
        return self.requested_availability or self.required_availability

    @property
    def is_granted_in_full(self) -> bool:
        least = 1 - BANDWIDTH_TOLERANCE
        return self.admitted and all(pair.bandwidth_bps >= least * pair.asked_bps for pair in self.pairs)

    def asked(self) -> Demand:
        demand = super().asked()
        if not self.is_best_effort:
            return demand
        pairs = tuple(pair.asked().model_copy(update={"bandwidth_bps": pair.asked_bps}) for pair in self.pairs)
        return demand.model_copy(update={"pairs": pairs, "required_availability": self.asked_availability})


class BookedChange(Record):
    """A booking's part of the failover table for `down`."""

    down: tuple[Name, ...]
    pair: int
    reserved_bps: dict[Name, Bps]


class Booking(PlannedDemand):
    """An accepted demand whose window doesn't hold the moment of the plan's snapshot."""

    changes: tuple[BookedChange, ...] = ()


class Gap(Record):
    """The optimality gap of admission: what was admitted, and a bound on what might be.

    Both are in bits a second, price or a number of demands, as `measure` says.
    """

    measure: str
    achieved: float
    bound: float

    @property
    def share(self) -> float:
        return 1 - self.achieved / self.bound if self.bound else 0.0


class Change(Record):
    """One pair's reservations in a failover table. They replace all of its normal ones."""

    # Changes that are alike may share one `reserved_bps`, so what is known of that object holds for them all.

    demand: Name
    pair: int
    reserved_bps: dict[Name, Bps]


class FailoverTable(Record):
    """The changes to reservations for when the links and homes in `down` have failed.

    `offered_utilisation` is the highest that its recovery asked of a link. Only what fits is reserved.
    """

    down: tuple[Name, ...]
    offered_utilisation: float | None = Field(default=None, ge=0)
    changes: tuple[Change, ...]


class Backup(Record):
    """A fast-reroute backup: the detour `via` that the switch before `link` takes by itself when that link fails."""

    tunnel: Name
    link: Name
    via: Name


class Plan(Indexed):
    """A traffic engineering plan: the verdict on each demand, with tunnels, reservations, failover tables and backups.

    `demands` are those that hold at `at`, and all that were rejected.
    """

    format: Literal[1, 2]
    scheme: str | None = None
    parameters: dict[str, bool | int | float | str] | None = None
    admission: str | None = None
    objective: str | None = None
    scheduling: str | None = None
    recovery: str | None = None
    tunnel_selection: str | None = None
    overhead: Probability | None = None
    scratch: Probability | None = None
    timed_out: bool | None = None
    figures: dict[str, float] | None = None
    gap: Gap | None = None
    at: Moment | None = None
    network: Network
    tunnels: dict[Name, Tunnel]
    demands: tuple[PlannedDemand, ...]
    failover: tuple[FailoverTable, ...]
    backups: tuple[Backup, ...] = ()
    bookings: tuple[Booking, ...] = ()

    fields_by_look_up: ClassVar[Mapping[str, Set[str]]] = {
        "_changes_by_demand": {"failover"},
        "_vias_by_tunnel": {"tunnels", "backups"},
    }

    @cached_property
    def sound_contents(self) -> list[object]:
        """The contents with which this very object has passed its audit, if it has."""
        return []

    @cached_property
    def pair_by_key(self) -> dict[PairKey, PlannedPair]:
        """The pairs of the admitted demands."""
        admitted = (demand for demand in self.demands if demand.admitted)
        return {PairKey(demand.id, index): pair for demand in admitted for index, pair in enumerate(demand.pairs)}

    @cached_property
    def changes_by_pair(self) -> dict[PairKey, dict[int, dict[str, float]]]:
        """For each admitted pair, its reservations by the number of each table that changes them."""
        return {key: self._changes_by_demand.get(key.demand, {}).get(key.pair, {}) for key in self.pair_by_key}

    @cached_property
    def _changes_by_demand(self) -> dict[str, dict[int, plan_index.Changes]]:
        return plan_index.changes_by_demand(self.failover)

    @cached_property
    def reserved_by_pair(self) -> dict[PairKey, list[dict[str, float]]]:
        """For each admitted pair, its normal reservations and then its changes. Tables that share one count once."""
        pairs = self.pair_by_key.items()
        return {key: plan_index.distinct(pair.reserved_bps, self.changes_by_pair[key]) for key, pair in pairs}

    @cached_property
    def background_demands(self) -> frozenset[str]:
        return frozenset(demand.id for demand in self.demands if demand.traffic_class == "background")

    @cached_property
    def down_by_table(self) -> list[frozenset[str]]:
        return [frozenset(), *(frozenset(table.down) for table in self.failover)]

    @cached_property
    def tables_by_link(self) -> dict[str, list[int]]:
        """The numbers of the tables in which a link or home is down."""
        numbers: dict[str, list[int]] = {}
        for number, down in enumerate(self.down_by_table):
            for link in down:
                numbers.setdefault(link, []).append(number)
        return numbers

    @cached_property
    def _vias_by_tunnel(self) -> dict[str, list[Tunnel | None]]:
        return plan_index.vias_by_tunnel(self.tunnels, self.backups)

    def active_table(self, down: Set[str]) -> int:
        """The number of the first failover table whose links are all down, or else NORMAL."""
        numbers = (number for link in down for number in self.tables_by_link.get(link, ()))
        return min((number for number in numbers if self.down_by_table[number] <= down), default=NORMAL)

    @cached_property
    def homes_by_pair(self) -> dict[PairKey, tuple[Homes, Homes]]:
        """For each admitted pair, the homes of its source and of its destination."""
        homes, pairs = self.network.homes, self.pair_by_key.items()
        return {key: (homes(p.src, p.src_attachment), homes(p.dst, p.dst_attachment)) for key, p in pairs}

    def parts_used(self, key: PairKey, name: str) -> tuple[str, ...]:
        """The links of one of a pair's tunnels, and the homes at its ends. It is alive while all of them are up."""
        tunnel, (near, far) = self.tunnels[name], self.homes_by_pair[key]
        first, last = near.by_switch[tunnel.sites[0]].name, far.by_switch[tunnel.sites[-1]].name
        return (first, *tunnel.links, last) if first and last else tunnel.links

    def is_alive(self, key: PairKey, tunnel: str, down: Set[str]) -> bool:
        return not down or down.isdisjoint(self.parts_used(key, tunnel))

    def reservations(self, key: PairKey, table: int) -> Mapping[str, float]:
        return self.changes_by_pair[key].get(table, self.pair_by_key[key].reserved_bps)

    def backup(self, tunnel: str, site: str, link: str) -> Tunnel | None:
        index = plan_index.hop_of(self.tunnels[tunnel], site, link)
        return self.vias(tunnel)[index] if index >= 0 else None

    def vias(self, tunnel: str) -> Sequence[Tunnel | None]:
        """The backup of each hop of a tunnel."""
        return self._vias_by_tunnel.get(tunnel) or [None] * len(self.tunnels[tunnel].links)

    def tunnels_of(self, key: PairKey) -> Iterator[str]:
        """Every tunnel that the pair names, in any table or as a fallback, once each."""
        return iter(dict.fromkeys(chain(*self.reserved_by_pair[key], self.pair_by_key[key].fallback)))

    def describe(self, key: PairKey) -> str:
        pair = self.pair_by_key[key]
        return f"demand {quote(key.demand)} pair {key.pair} ({pair.src} to {pair.dst})"
