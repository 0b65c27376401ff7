"""Sentinel's problem for one failure: share each flow out so that the highest utilisation is least."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wanloom.model.certificates.availability import Vector
from wanloom.planner.paths.graph import Route
from wanloom.planner.paths.topology import Amounts, Flags
from wanloom.planner.state.crossings import Crossings

SURVIVES = -1


class CandidatePath(NamedTuple):
    """A surviving tunnel of a flow, or a broken one spliced to a backup. `victim` numbers the broken tunnels.

    `share` is of the flow, if the weights stay as they are and each victim takes its first backup.
    """

    flow: int
    periods: range
    route: Route
    victim: int
    share: float
    metric: float


class ReweightingProblem:
    """The flows that a failure leaves short, with the ways that each may be shared over.

    `ways` are in the order of their flows, and each flow has some. `base_bps` is all other traffic, by cell.
    """

    def __init__(
        self, flows_bps: Sequence[int], ways: Sequence[CandidatePath], base_bps: Vector, capacity_bps: Amounts
    ) -> None:
        self.ways = ways
        self.flow_by_way = np.array([way.flow for way in ways])
        self.victim_by_way = np.array([way.victim for way in ways])
        self.first_ways = np.searchsorted(self.flow_by_way, np.arange(len(flows_bps)))
        self.bps_by_way: Vector = np.array(flows_bps, dtype=np.float64)[self.flow_by_way]
        self.crossings = Crossings([(way.periods, way.route) for way in ways], base_bps.shape)
        self.capacity_bps: Vector = np.maximum(capacity_bps, 1) * np.ones(base_bps.shape)
        self.base: Vector = base_bps / self.capacity_bps
        self.unchanged = self.normalised(np.array([way.share for way in ways]))

    def utilisation(self, shares: Vector) -> Vector:
        return self.base + self.crossings.load(shares * self.bps_by_way) / self.capacity_bps

    def highest(self, shares: Vector) -> float:
        return float(self.utilisation(shares).max())

    def normalised(self, weights: Vector) -> Vector:
        return np.asarray(weights / np.add.reduceat(weights, self.first_ways)[self.flow_by_way])

    def backups(self) -> list[list[int]]:
        """The ways of each victim."""
        by_victim: dict[int, list[int]] = {}
        for index, way in enumerate(self.ways):
            by_victim.setdefault(way.victim, []).append(index)
        return [ways for victim, ways in by_victim.items() if victim != SURVIVES]

    def survivors(self) -> Flags:
        return np.asarray(self.victim_by_way == SURVIVES)
