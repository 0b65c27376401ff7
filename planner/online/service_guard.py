"""Protection of promises while links are down or drained: each that is served then must stay served.

A certificate lets a promise give up a failover table that is seldom active. That can't hold for the table that is
active now.
"""

from collections.abc import Callable, Mapping, Set
from datetime import UTC, datetime
from typing import NamedTuple

from wanloom.errors import counted, quote
from wanloom.executor import Executor
from wanloom.model.demand import Demand
from wanloom.model.network import Network
from wanloom.model.plan import Plan
from wanloom.model.rates import is_served
from wanloom.planner.admission.rejection import cut_off, while_down
from wanloom.planner.compute.deadline import Deadline
from wanloom.planner.options import REWEIGHTING, Recovery
from wanloom.planner.placement.search import Search
from wanloom.planner.protection.recovery import keep_recovery
from wanloom.planner.state.failover_tables import Down

Demands = Mapping[str, Demand]
_NAMED = 3


class LinksOut(NamedTuple):
    """The links and homes that have failed, and those that the operator has taken traffic off."""

    down: Down = Down()
    drained: Down = Down()

    @property
    def all(self) -> Down:
        return self.down | self.drained

    def within(self, network: Network) -> "LinksOut":
        return LinksOut(*(own & network.parts for own in self))


ALL_UP = LinksOut()


class ServiceGuard:
    """Keeps promises served through one change while links are out. Use it as a context manager.

    The admitted set protects them, so that searches go round them. But Sentinel's weights, and recovery within a
    rule_limit, show only in a finished plan. There `harm` judges the result, by the plan that `plan_of` makes from the
    admitted set.
    """

    def __init__(self, search: Search, recovery: Recovery, out: LinksOut, plan_of: Callable[[Demands], Plan]) -> None:
        self.out = out
        self.served: set[str] = set()
        self._search, self._recovery, self._plan_of = search, recovery, plan_of
        self._now = datetime.now(UTC)

    def __enter__(self) -> "ServiceGuard":
        if self.out.all and self._recovery not in REWEIGHTING:
            self._search.admitted.outage = self._search.loss_model.outage(self.out.all)
            self._search.admitted.protected = self.served
        return self

    def __exit__(self, *_: object) -> None:
        self._search.admitted.outage, self._search.admitted.protected = None, set()

    def protect_present(self, demands: Demands) -> None:
        """Protect the promises in force that are served now.

        What recovery gives them becomes their own in the admitted set.
        """
        admitted, loss_model = self._search.admitted, self._search.loss_model
        self.served |= self._served_by_plan(demands) if self._needs_plan else set()
        if outage := admitted.outage:
            if outage.table:
                tables = [loss_model.down_by_table[outage.table]]
                keep_recovery(self._search, tables, self._recovery, Executor(workers=1), Deadline())
            in_force = (entry for entry in admitted.entry_by_id.values() if entry.demand.holds_at(self._now))
            self.served |= {entry.demand.id for entry in in_force if entry.is_served_in(outage)}

    def expect(self, asked: Demand, *, is_promise: bool) -> None:
        """Note whether the demand that is asked for must be served at once.

        A promise that comes into force now must be, unless failures leave it no path at all. Its certificate counts
        those, and it then takes nothing from anyone.
        """
        old = self._search.admitted.entry_by_id.get(asked.id)
        if not (self.out.all and is_promise and asked.holds_at(self._now)):
            self.served.discard(asked.id)
        elif not (old and old.demand.holds_at(self._now)) and not cut_off(self._search.topology, asked, self.out.down):
            self.served.add(asked.id)

    def harm(self, demands: Demands, asked: Demand | None = None) -> str | None:
        """The reason to refuse a change, if a plan of the admitted set would leave a protected promise unserved."""
        if not (self._needs_plan and self.served):
            return None
        if not (lost := sorted(self.served - self._served_by_plan({**demands, asked.id: asked} if asked else demands))):
            return None
        names = ", ".join(map(quote, lost[:_NAMED])) + ", ..." * (len(lost) > _NAMED)
        state = while_down(self.out.all, self._search.topology.network)
        return f"{counted(len(lost), 'promise')} would go unserved{state}: {names}"

    @property
    def _needs_plan(self) -> bool:
        return bool(self.out.all and (self._recovery in REWEIGHTING or self._search.admitted.rules))

    def _served_by_plan(self, demands: Demands) -> Set[str]:
        plan = self._plan_of(demands)
        in_force = (demand for demand in plan.demands if demand.is_promise and demand.holds_at(self._now))
        return {demand.id for demand in in_force if is_served(plan, demand, self.out.all)}
