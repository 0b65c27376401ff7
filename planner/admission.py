"""Admission in file order. Nothing that is admitted is dropped for a later demand."""

from collections.abc import Sequence

from wanloom.model.demand import Demand
from wanloom.planner.ledger import Placement
from wanloom.planner.rejection import UNLIMITED_BPS, full_links, given_room, missing_path
from wanloom.planner.search import Search
from wanloom.progress import Progress, track

Admitted = dict[str, list[Placement]]
"""By demand id, a placement for each pair."""


def admit(search: Search, demands: Sequence[Demand], admitted: Admitted, stage: str, progress: Progress) -> None:
    """Add each waiting demand that can be certified in the room that is left, steering round busy links."""
    for demand in track([demand for demand in demands if demand.id not in admitted], stage, progress):
        if placements := search.place(demand, search.ledger.congestion_prices()):
            search.ledger.reserve(placements)
            admitted[demand.id] = placements


def explain_rejections(
    search: Search, demands: Sequence[Demand], admitted: Admitted, progress: Progress
) -> dict[str, str]:
    """A reason for each waiting demand, by id.

    The reason comes from planning the demand with no limit on capacity. If that placement fits after all, the demand
    is admitted, so no reason ever blames a link that has room.
    """
    unlimited = search.on([UNLIMITED_BPS] * len(search.topology.hops))
    obstacles: dict[str, list[Placement] | str] = {}
    for demand in track([demand for demand in demands if demand.id not in admitted], "Explaining rejections", progress):
        found = missing_path(search, demand) or given_room(search, unlimited, demand)
        if not isinstance(found, str) and search.ledger.exchange([], found):
            admitted[demand.id] = found
        else:
            obstacles[demand.id] = found
    return {
        name: found if isinstance(found, str) else full_links(search.ledger, found) for name, found in obstacles.items()
    }
