"""The planning job, which is the input of every scheme."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from wanloom.executor import Executor
from wanloom.model.demand import Demand
from wanloom.model.network import Network
from wanloom.model.plan import Plan
from wanloom.planner.compute.deadline import Deadline
from wanloom.planner.options import Options
from wanloom.planner.pipeline.scheme_registry import Scheme


@dataclass(frozen=True)
class Job:
    """The input of one run of the planner.

    `network` and `demands` have everything assigned. `earlier` has its bookings among its demands.
    """

    network: Network
    demands: Sequence[Demand]
    scheme: Scheme
    executor: Executor
    deadline: Deadline
    earlier: Plan | None
    may_drop: Collection[str] = ()

    @property
    def options(self) -> Options:
        return self.scheme.options
