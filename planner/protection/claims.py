"""Demands as recovery sees them, and what it gives them in one table."""

from collections.abc import Mapping
from typing import NamedTuple

from wanloom.model.queueing import Bucket
from wanloom.planner.paths.backups import Backups
from wanloom.planner.paths.ends import Ends
from wanloom.planner.paths.graph import Route
from wanloom.planner.paths.topology import Reservations

ByPair = tuple[Reservations, ...]


class Want(NamedTuple):
    """One pair of a claim, with the routes to try first. `split` are its normal reservations, if it needs several."""

    ends: Ends
    bps: int
    routes: tuple[Route, ...]
    split: Reservations


class Claim(NamedTuple):
    """A demand as recovery sees it: its periods, the refund at stake, and its pairs. `mirrors` are the demand's.

    A low-latency demand has `buckets`, one for each pair.
    """

    periods: slice
    refund: float
    wants: tuple[Want, ...]
    mirrors: Mapping[int, int] = {}
    buckets: tuple[Bucket, ...] = ()

    @property
    def is_all_or_nothing(self) -> bool:
        """Whether a part of its reservations could break its path rules, or would take a whole burst's room."""
        return bool(self.mirrors or self.buckets) or any(want.ends.is_whole for want in self.wants)


class Shortfall(NamedTuple):
    """A claim that is short in a table: its number, and the reservations that it still has there."""

    claim: int
    live: ByPair


class RecoveredTable(NamedTuple):
    """The result of recovery in one table: new reservations by demand id, and for Sentinel the backups they use."""

    changes: dict[str, ByPair]
    was_cut_short: bool = False
    offered_utilisation: float | None = None
    backups: Backups | None = None
