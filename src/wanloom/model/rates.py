"""Where a pair's traffic goes in a state. Every back end is compiled from this, and tested against it."""

from collections.abc import Set
from dataclasses import dataclass

from wanloom.model.plan import PairKey, Plan

BANDWIDTH_TOLERANCE = 1e-6
"""Relative. It lets a plan from another tool state its rates in rounded decimals."""


@dataclass(frozen=True)
class Rates:
    """A pair's bandwidth, divided up. With no `fallback`, `unreserved_bps` is dropped."""

    reserved_bps: dict[str, float]
    unreserved_bps: float
    fallback: str | None


def live_reservations(plan: Plan, key: PairKey, table: int, down: Set[str]) -> dict[str, float]:
    reservations = plan.reservations(key, table).items()
    return {tunnel: bps for tunnel, bps in reservations if bps > 0 and plan.tunnels[tunnel].survives(down)}


def pair_rates(plan: Plan, key: PairKey, table: int, down: Set[str]) -> Rates:
    """Spread the pair over its live tunnels in proportion to their reservations, and never above them.

    What finds no reservation travels unreserved on the first live fallback. `table` is the active table of `down`.
    """
    pair = plan.pair_by_key[key]
    live = live_reservations(plan, key, table, down)
    total = sum(live.values())
    if total >= pair.bandwidth_bps * (1 - BANDWIDTH_TOLERANCE):
        return Rates({tunnel: min(bps, pair.bandwidth_bps * (bps / total)) for tunnel, bps in live.items()}, 0, None)
    fallback = next((tunnel for tunnel in pair.fallback if plan.tunnels[tunnel].survives(down)), None)
    return Rates(live, pair.bandwidth_bps - total, fallback)


def second_meters(plan: Plan, key: PairKey, table: int, down: Set[str]) -> dict[str, float | None]:
    """For each live reservation, the rate that its own meter must hold, or None where the pair's meter is enough.

    One large flow takes one tunnel whatever the weights, so a reservation below the pair's bandwidth needs one.
    """
    whole_bps = plan.pair_by_key[key].bandwidth_bps * (1 - BANDWIDTH_TOLERANCE)
    live = live_reservations(plan, key, table, down)
    return {tunnel: bps if bps < whole_bps else None for tunnel, bps in live.items()}
