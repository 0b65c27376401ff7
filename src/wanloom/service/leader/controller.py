"""The service while it leads: its parts, and the threads that keep them going."""

import contextlib
import logging
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from wanloom.compiler.compilation import PLAN_FILE
from wanloom.compiler.settings import Settings
from wanloom.compiler.target_registry import target_named
from wanloom.errors import CheckError, SwitchError, WanloomError, counted
from wanloom.formats.plan_file import read_plan
from wanloom.model.network import Network
from wanloom.runtime.agent import Supervisor
from wanloom.runtime.inventory import Inventory
from wanloom.runtime.results import AgentStatus, Event
from wanloom.service.leader.feed import Feed
from wanloom.service.leader.host_rates import HostRates
from wanloom.service.leader.link_outages import History, LinkOutages, affected, parts_in
from wanloom.service.leader.overlays import OverlayFollower
from wanloom.service.leader.promises import Promises
from wanloom.service.leader.publisher import Publisher
from wanloom.service.leader.switches import supervisor
from wanloom.service.leader.workers import WorkerPool, propose_schedule
from wanloom.service.storage import records
from wanloom.service.storage.audit_log import AuditedStore
from wanloom.service.storage.store import NotLeadingError, Store

log = logging.getLogger("wanloom")
_TICK_S, _SAVE_S = 0.1, 10


@dataclass(frozen=True)
class Setup:
    """The service's configuration. `options` are the keywords of a Planner."""

    network: Network
    folder: Path
    options: Mapping[str, Any]
    targets: Sequence[str]
    settings: Settings
    reschedule_s: float
    inventory: Inventory | None
    hold_s: float
    confirm_assigned: bool
    recompute: bool = True


class Controller:
    """The leader's parts, wired together, and their background threads. Everything ends when `stack` closes."""

    def __init__(self, stack: contextlib.ExitStack, setup: Setup, plain: Store, workers: WorkerPool) -> None:
        self.setup, self.store, self.workers = setup, (store := AuditedStore(plain)), workers
        stored = store.load()
        self.feed, self.hosts = Feed(), HostRates()
        self._agent: Supervisor | None = None
        self._is_wired = False
        if setup.inventory:
            choices: Any = {key: getattr(setup, key) for key in ("hold_s", "confirm_assigned", "recompute")}
            self._agent = stack.enter_context(
                supervisor(setup.inventory, setup.folder, store, stored, self._hear, **choices)
            )
            if setup.inventory.has_brokers and not self._agent.record.current and records.NETWORK not in stored:
                raise SwitchError("no broker tells which plan is in force, and a new service must keep its promises")
        if self._agent and (applied := self._agent.record.current) and records.NETWORK not in stored:
            store.commit(stored := records.taken_over(read_plan(applied / PLAN_FILE)))
            log.info("Took over the %s that the switches hold.", counted(len(stored) - 1, "demand"))
        self.links = LinkOutages(store, stored)
        self.promises = Promises(store, stored, setup.network, setup.options, self.links)
        self.history = History(store, stored, set(self.promises.orders.values()))
        parts = workers, self.feed, self.hosts, self._agent
        self.publisher = Publisher(
            self.promises, store, stored, setup.folder / "bundles", parts, (setup.targets, setup.settings)
        )
        fed = [name for name in setup.targets if target_named(name).has_feed]
        self.overlays = OverlayFollower(self.publisher, self.feed, workers, self._agent, fed)
        self._is_stopping, self._must_count = threading.Event(), threading.Event()
        self._clock = datetime.now(UTC)
        self.promises.on_change, self.links.on_change = self.publisher.wake, self._follow_links
        self.publisher.on_change = self._follow_plan
        self.promises.follow_clock(self._clock, self._clock)
        self._is_wired = True
        self._see_links()
        self._follow_links()
        repeated = (
            (self._tick, _TICK_S),
            (self._follow_overlay, _TICK_S if setup.recompute else 0),
            (self._save, _SAVE_S),
            (self._reschedule, setup.reschedule_s),
        )
        threads = [threading.Thread(target=self._repeat, args=each, daemon=True) for each in repeated if each[1]]
        for thread in (*threads, threading.Thread(target=self.publisher.run, daemon=True)):
            thread.start()
            stack.callback(thread.join)
        stack.callback(self._stop)

    def _stop(self) -> None:
        self._is_stopping.set()
        self.publisher.stop()
        self.workers.close()
        with contextlib.suppress(WanloomError):
            self._save()

    def agent_status(self) -> AgentStatus | None:
        with contextlib.suppress(CheckError):
            return self._agent.status() if self._agent else None
        return None

    def _repeat(self, work: Callable[[], None], every_s: float) -> None:
        last_fault = None
        while not self._is_stopping.wait(every_s):
            try:
                work()
                last_fault = None
            except NotLeadingError:
                return
            except Exception as error:  # It is tried again.
                if str(error) != last_fault and not self._is_stopping.is_set():
                    log.error("%s", error, exc_info=not isinstance(error, WanloomError))
                last_fault = str(error)

    def _hear(self, event: Event) -> None:
        is_trouble = event.kind in ("link-down", "home-down", "switch-down", "flapping", "unreachable", "over-rate")
        is_trouble |= event.kind in ("error", "other-plan")
        log.log(logging.WARNING if is_trouble else logging.INFO, "%s: %s", event.kind, event.message)
        if not self._is_wired:
            return
        self.overlays.note_news()
        if event.kind == "other-plan":
            self.publisher.start_over()
        if event.kind.startswith(("link", "home", "switch")):
            self._see_links()

    def _see_links(self) -> None:
        if status := self.agent_status():
            self.links.see(
                frozenset(link for link, word in (*status.links.items(), *status.homes.items()) if word != "up")
            )

    def _follow_links(self) -> None:
        # A switch may have other links in the plan in force than in the next. Those of both are out.
        plans = filter(None, (self.publisher.in_force, self.publisher.latest))
        names, networks = self.links.drained | self.links.reported, [self.promises.network, *(p.network for p in plans)]
        marked = frozenset[str]().union(*(parts_in(network, names) for network in networks))
        if self._agent:
            self._agent.avoid(marked)
        self.overlays.note_state(down := marked | self.links.seen)
        self.feed.note(down=down)
        self._must_count.set()

    def _follow_plan(self) -> None:
        self._see_links()
        self.links.follow()

    def _follow_overlay(self) -> None:
        if self.overlays.follow():
            self._must_count.set()

    def _tick(self) -> None:
        if self._must_count.is_set() and (in_force := self.publisher.in_force):
            self._must_count.clear()
            present, orders = in_force.present, self.promises.orders.copy()
            down = self.links.out(in_force.network).all
            unserved = affected(self.overlays.plan_of(in_force), down).unserved if down else []
            self.history.note(*({orders[name] for name in names if name in orders} for names in (present, unserved)))
        now = datetime.now(UTC)
        if self.promises.follow_clock(self._clock, now):
            self.publisher.wake(is_awaited=True)
        self._clock = now

    def _save(self) -> None:
        self.hosts.forget_the_absent()
        self.links.save()
        self.history.save(set(self.promises.orders.copy().values()))

    def _reschedule(self) -> None:
        snapshot, began = self.promises.snapshot(), time.monotonic()
        proposed = (
            self.workers.run(propose_schedule, snapshot, self.setup.reschedule_s / 2) if snapshot.text_by_key else []
        )
        if proposed and (moved := self.promises.adopt(proposed, snapshot.network)):
            log.info("Rescheduling moved %s, in %.1f s.", counted(moved, "demand"), time.monotonic() - began)
