"""A planner that stays in memory, and answers one request at a time."""

import threading
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Literal

from wanloom.errors import InputError, Problem, quote, suggestion
from wanloom.model.assignment import complete_network
from wanloom.model.classification import complete_demands
from wanloom.model.demand import Demand
from wanloom.model.network import Network
from wanloom.model.plan import Plan
from wanloom.model.validation import demand_problems, network_problems
from wanloom.planner import bate
from wanloom.planner.admission import admit, modify
from wanloom.planner.carrying.swan import Swan
from wanloom.planner.catalogue import PROMISING, Scheme
from wanloom.planner.deadline import Deadline
from wanloom.planner.executor import Executor
from wanloom.planner.finishing import finish
from wanloom.planner.job import Job
from wanloom.planner.options import Options, Recovery, Scheduling, TunnelSelection
from wanloom.planner.replanning import keep_promises
from wanloom.planner.schemes import opened, released, require_bandwidth

_SURE_TO_FIT = 64  # So many pairs can share even a single address, by their DSCP.


@dataclass(frozen=True)
class Decision:
    """`availability` is the demand's certificate as of now, or 0. Later admissions may lower it, to its target at most.

    `moved` are the other demands whose normal reservations had to change. A demand of a class other than guaranteed is
    never admitted but `carried`: each plan grants it its share of what is left.
    """

    admitted: bool
    availability: float = 0.0
    reason: str | None = None
    moved: tuple[str, ...] = ()
    carried: bool = False


class Planner:
    """The scheme `bate`, request by request. A call that fails or is refused changes nothing. Threads may share it.

    It starts with the promises of `previous`, and raises CheckError if `network` can't keep them.
    """

    def __init__(
        self,
        network: Network,
        *,
        previous: Plan | None = None,
        admission: Literal["online", "fixed"] = "online",
        scheduling: Scheduling = "bandwidth",
        recovery: Recovery = "greedy",
        tunnels: TunnelSelection = "diverse",
        overhead: float = 0.0,
        scratch: float = 0.0,
    ) -> None:
        self._options = Options(admission, "bandwidth", scheduling, recovery, tunnels, overhead, scratch)
        self._scheme = Scheme(PROMISING, self._options, Swan())
        if admission not in ("online", "fixed"):
            raise InputError(Problem("bad-value", f"admission is {quote(admission)}; a Planner does online or fixed"))
        if problems := network_problems(network):
            raise InputError(*problems)
        self._lock = threading.Lock()
        self._last_plan = earlier = opened(previous)
        promised = [demand.asked() for demand in earlier.demands if demand.is_promise] if earlier else []
        carried = [demand.asked() for demand in (earlier.demands if earlier else ()) if self._scheme.carries(demand)]
        known = [*promised, *carried]
        self._network = complete_network(network.derated(overhead), known, earlier.network if earlier else None)
        self._require_known(known)
        self._workers: int | None = None
        self._search = bate.start_search(self._network, self._options, earlier)
        self._book = self._search.book
        self._demands: dict[str, Demand] = {}
        self._ids_by_source: dict[str, set[str]] = defaultdict(set)
        self._matched_by_source: dict[str, set[str]] = defaultdict(set)
        if earlier:
            self._book.ledger.open(demand.window for demand in promised)
            keep_promises(self._search, earlier, promised, ())
            self._book.pinned.clear()
            for demand in known:
                self._record(demand.id, demand)

    @property
    def demands(self) -> tuple[Demand, ...]:
        """Those that are admitted or carried, oldest first."""
        with self._lock:
            return tuple(self._demands.values())

    def admit(self, demand: Demand) -> Decision:
        """Admit a new demand if its promise can be kept. Raises InputError if it is faulty, or its id is in use."""
        with self._lock:
            if demand.id in self._demands:
                raise InputError(Problem("duplicate", f"demand {quote(demand.id)} is admitted already; modify it"))
            return self._decide(demand, keep=True)

    def modify(self, demand: Demand) -> Decision:
        """Give the admitted demand with this id these terms. If that is refused, it keeps the ones that it has."""
        with self._lock:
            self._require_admitted(demand.id)
            return self._decide(demand, keep=True)

    def what_if(self, demand: Demand) -> Decision:
        """What `admit`, or for an admitted id `modify`, would answer now."""
        with self._lock:
            return self._decide(demand, keep=False)

    def release(self, demand_id: str) -> None:
        with self._lock:
            self._require_admitted(demand_id)
            self._take_out(demand_id, None)

    def reschedule(self, *, time_limit_s: float | None = None) -> tuple[str, ...]:
        """Move demands to less bandwidth, or higher availability. Gives those whose normal reservations changed."""
        with self._lock, Executor(workers=1) as executor:
            try:
                bate.reschedule(self._search, self._options, executor, Deadline.after(time_limit_s))
                moved = self._moved()
                self._commit({})
                self._book.forget_obstacles()
            finally:
                self._book.roll_back(0)
            return moved

    def plan(self, *, at: datetime | None = None) -> Plan:
        """The admitted demands as an audited plan, with recovery. What an earlier call assigned stays, where it can."""
        with self._lock, Executor(workers=self._workers) as executor:
            demands = complete_demands(self._network, list(self._demands.values()), self._last_plan)
            job = Job(self._network, demands, self._scheme, executor, Deadline(), self._last_plan)
            whole = finish(job, self._search, demands, {})
            self._settle()
            plan = released(whole, self._scheme, at)
            self._last_plan = whole
            return plan

    def _decide(self, demand: Demand, *, keep: bool) -> Decision:
        self._validate(demand := demand.asked())
        book, obstacles, is_new = self._book, self._book.obstacles.copy(), demand.id not in self._book.entry_by_id
        if self._scheme.carries(demand):
            if keep:
                self._take_out(demand.id, demand)
            return Decision(admitted=False, carried=True)
        book.ledger.open([demand.window])
        try:
            effort = self._options.effort
            if reason := admit(self._search, demand, effort=effort) if is_new else modify(self._search, demand, effort):
                return Decision(admitted=False, reason=reason)
            availability = self._search.odds.availability(book.entry_by_id[demand.id].loss)
            decision = Decision(True, availability, moved=tuple(name for name in self._moved() if name != demand.id))
            if keep:
                self._commit({demand.id: demand})
                if not is_new:
                    book.forget_obstacles()
            return decision
        finally:
            book.roll_back(0)
            if not keep:
                book.obstacles = obstacles
            self._settle()

    def _validate(self, demand: Demand) -> None:
        """Its matches must also be clear of the others', and leave room for those that wanloom assigns."""
        require_bandwidth([demand])
        self._require_known([demand])
        sources = {pair.src for pair in demand.pairs}
        far_ends = (self._network.site_by_name[pair.dst].attachment(pair.dst_attachment) for pair in demand.pairs)
        is_few = sum(len(self._ids_by_source[source]) for source in sources) < _SURE_TO_FIT - 1
        has_room_for_sure = is_few or all("prefixes" in far.assigned for far in far_ends)
        if not has_room_for_sure or _has_matches(demand) or any(map(self._matched_by_source.__getitem__, sources)):
            names = {name for source in sources for name in self._ids_by_source[source]} - {demand.id}
            complete_demands(self._network, [*map(self._demands.__getitem__, sorted(names)), demand])

    def _moved(self) -> tuple[str, ...]:
        now, earlier = self._book.entry_by_id, self._book.earlier_entries().items()
        moved = (
            name for name, old in earlier if old and list(map(dict, old.normal)) != list(map(dict, now[name].normal))
        )
        return tuple(sorted(moved))

    def _record(self, name: str, demand: Demand | None) -> None:
        for pair in self._demands[name].pairs if name in self._demands else ():
            self._ids_by_source[pair.src].discard(name)
            self._matched_by_source[pair.src].discard(name)
        if demand is None:
            del self._demands[name]
            return
        self._demands[name] = demand
        for pair in demand.pairs:
            self._ids_by_source[pair.src].add(name)
            if _has_matches(demand):
                self._matched_by_source[pair.src].add(name)

    def _take_out(self, name: str, carried: Demand | None) -> None:
        """It loses its reservations, and with None is forgotten."""
        try:
            if name in self._book.entry_by_id:
                self._book.remove(name)
                self._book.forget_obstacles()
            self._commit({name: carried})
        finally:
            self._book.roll_back(0)
            self._settle()

    def _commit(self, changed: Mapping[str, Demand | None]) -> None:
        """The one place where a change comes to count."""
        self._book.commit()
        for name, demand in changed.items():
            self._record(name, demand)

    def _require_known(self, demands: Sequence[Demand]) -> None:
        if problems := demand_problems(self._network, demands):
            raise InputError(*problems)

    def _settle(self) -> None:
        self._book.commit()
        if len(self._book.ledger.times) > 1:
            self._book.ledger.close_all_but(entry.window for entry in self._book.entry_by_id.values())

    def _require_admitted(self, name: str) -> None:
        if name not in self._demands:
            message = f"{quote(name)} is no admitted demand{suggestion(name, self._demands)}"
            raise InputError(Problem("unknown-demand", message))


def _has_matches(demand: Demand) -> bool:
    return any(pair.match for pair in demand.pairs)
