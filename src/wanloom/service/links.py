"""Which links are out of use, and what that has cost each demand so far."""

import json
import threading
import time
from collections.abc import Callable, Collection, Iterable, Mapping, Set
from typing import NamedTuple

from wanloom.model.plan import BANDWIDTH_TOLERANCE, NORMAL, Plan, pair_keys
from wanloom.model.rates import live_reservations
from wanloom.service import records
from wanloom.service.store import Store


class Affected(NamedTuple):
    """`unserved` lose some of their bandwidth, and `moved` keep all of it on other tunnels."""

    unserved: list[str]
    moved: list[str]


def affected(plan: Plan, down: Set[str], before: Set[str] = frozenset()) -> Affected:
    found, table, earlier = Affected([], []), plan.active_table(down), plan.active_table(before) if before else NORMAL
    for demand in (demand for demand in plan.demands if demand.admitted):
        keys = pair_keys(demand)
        live = [live_reservations(plan, key, table, down) for key in keys]
        if any(
            sum(own.values()) < p.bandwidth_bps * (1 - BANDWIDTH_TOLERANCE)
            for own, p in zip(live, demand.pairs, strict=True)
        ):
            found.unserved.append(demand.id)
        elif live != [live_reservations(plan, key, earlier, before) for key in keys]:
            found.moved.append(demand.id)
    return found


class Links:
    """`drained` and `reported` are by requests, and are stored. `seen` is what the switches say."""

    def __init__(self, store: Store, stored: Mapping[str, str]) -> None:
        marks = json.loads(stored.get(records.LINKS, "{}"))
        self.drained, self.reported = (frozenset[str](marks.get(kind, ())) for kind in ("drained", "reported"))
        self.seen = frozenset[str]()
        self.on_change: Callable[[], None] = lambda: None
        self._store = store
        self._lock = threading.Lock()

    @property
    def down(self) -> frozenset[str]:
        return self.drained | self.reported | self.seen

    def mark(self, link: str, *, drained: bool | None = None, reported: bool | None = None) -> None:
        def marked(links: frozenset[str], is_in: bool | None) -> frozenset[str]:
            return links if is_in is None else links | {link} if is_in else links - {link}

        with self._lock:
            marks = {"drained": marked(self.drained, drained), "reported": marked(self.reported, reported)}
            self._store.commit({records.LINKS: json.dumps({kind: sorted(own) for kind, own in marks.items()})})
            self.drained, self.reported = marks.values()
            self.on_change()

    def see(self, down: frozenset[str]) -> None:
        with self._lock:
            if down != self.seen:
                self.seen = down
                self.on_change()


class History:
    """Its clock runs only while a leader watches, so time that no one saw counts neither for nor against.

    A demand is known by its place in the order of arrival, as its id may be used again.
    """

    def __init__(self, store: Store, stored: Mapping[str, str], orders: Collection[int]) -> None:
        last = json.loads(stored.get(records.HISTORY, "{}"))
        self._store = store
        self._lock = threading.Lock()
        self._counted_to: float = last.get("watched_s", 0)
        self._zero = time.monotonic() - self._counted_to
        self._since_s: dict[int, float] = {int(n): s for n, s in last.get("since_s", {}).items() if int(n) in orders}
        self._outage_s: dict[int, float] = {int(n): s for n, s in last.get("outage_s", {}).items() if int(n) in orders}
        self._unserved: Collection[int] = ()

    def note(self, in_force: Iterable[int], unserved: Collection[int]) -> None:
        with self._lock:
            self._count()
            self._unserved = unserved
            for order in in_force:
                self._since_s.setdefault(order, self._counted_to)

    def is_served(self, order: int) -> bool:
        return order not in self._unserved

    def achieved(self, order: int) -> float | None:
        """The share of the time since it came into force that it was served."""
        with self._lock:
            if order not in self._since_s:
                return None
            now = time.monotonic() - self._zero
            outage_s = self._outage_s.get(order, 0) + (now - self._counted_to) * (order in self._unserved)
            return max(0, 1 - outage_s / (now - self._since_s[order])) if outage_s else 1

    def save(self, orders: Set[int]) -> None:
        """Those that are not among `orders` are forgotten."""
        with self._lock:
            self._count()
            for times in (self._since_s, self._outage_s):
                for order in times.keys() - orders:
                    del times[order]
            text = json.dumps({"watched_s": self._counted_to, "since_s": self._since_s, "outage_s": self._outage_s})
        self._store.commit({records.HISTORY: text})

    def _count(self) -> None:
        more_s, self._counted_to = (now := time.monotonic() - self._zero) - self._counted_to, now
        for order in self._unserved:
            self._outage_s[order] = self._outage_s.get(order, 0) + more_s
