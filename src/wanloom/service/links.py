"""Which links are out of use, and what that has cost each demand so far."""

import json
import threading
import time
from collections.abc import Callable, Collection, Mapping, Set
from typing import NamedTuple

from wanloom.model.plan import BANDWIDTH_TOLERANCE, NORMAL, PairKey, Plan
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
        keys = [PairKey(demand.id, index) for index in range(len(demand.pairs))]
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
    """Its clock runs only while a leader watches, so time that no one saw counts neither for nor against."""

    def __init__(self, store: Store, stored: Mapping[str, str]) -> None:
        last = json.loads(stored.get(records.HISTORY, "{}"))
        arrivals = (json.loads(text)["watched_s"] for key, text in stored.items() if key.startswith(records.DEMAND))
        self._store = store
        self._zero: float = time.monotonic() - max([last.get("watched_s", 0), *arrivals])
        self._lock = threading.Lock()
        self._counted_to = self.watched_s()
        # Both are by a demand's place in the order of arrival, as an id may be used again.
        self._outage_s: dict[int, float] = {int(order): s for order, s in last.get("outage_s", {}).items()}
        self._booked_s: dict[int, float] = {int(order): s for order, s in last.get("booked_s", {}).items()}
        self._unserved: Collection[int] = ()
        self._booked: Collection[int] = ()

    def watched_s(self) -> float:
        return time.monotonic() - self._zero

    def note(self, unserved: Collection[int], booked: Collection[int]) -> None:
        """From now on these are not served, and those have yet to start."""
        with self._lock:
            self._count()
            self._unserved, self._booked = unserved, booked

    def is_served(self, arrival: records.Arrival) -> bool:
        return arrival.order not in self._unserved

    def achieved(self, arrival: records.Arrival) -> float:
        with self._lock:
            more_s = (now := self.watched_s()) - self._counted_to
            outage_s = self._outage_s.get(arrival.order, 0) + more_s * (arrival.order in self._unserved)
            held_s = now - arrival.watched_s - self._booked_s.get(arrival.order, 0)
        return max(0, 1 - outage_s / held_s) if held_s > 0 else float(not outage_s)

    def save(self, present: Set[int]) -> None:
        with self._lock:
            self._count()
            for times in (self._outage_s, self._booked_s):
                for order in times.keys() - present:
                    del times[order]
            text = json.dumps({"watched_s": self._counted_to, "outage_s": self._outage_s, "booked_s": self._booked_s})
        self._store.commit({records.HISTORY: text})

    def _count(self) -> None:
        more_s, self._counted_to = (now := self.watched_s()) - self._counted_to, now
        for times, orders in ((self._outage_s, self._unserved), (self._booked_s, self._booked)):
            for order in orders:
                times[order] = times.get(order, 0) + more_s
