"""What a very large plan goes without, so that its file can still be read."""

import warnings
from collections.abc import Iterable

from wanloom.planner.paths.graph import Route

MAX_BACKUPS = 2_000_000
"""With their tunnels, so many take about 400 MB of a plan.json."""
_FALLBACKS_EXPECTED = 3


def is_too_large(routes_by_pair: Iterable[tuple[Route, ...]]) -> bool:
    """Whether pairs with these routes, and the fallbacks that they would get, need more than MAX_BACKUPS."""
    distinct = filter(None, set(routes_by_pair))
    return sum(max(sum(map(len, own)), _FALLBACKS_EXPECTED * len(own[0])) for own in distinct) > MAX_BACKUPS


def warn_of_no_backups() -> None:
    warnings.warn(
        f"warning: this plan has no local backups, as it would need more than {MAX_BACKUPS:,}. After a failure, "
        "traffic is lost until the failover table is active.",
        stacklevel=2,
    )
