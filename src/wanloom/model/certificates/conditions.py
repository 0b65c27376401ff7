"""The condition for a pair to be served, in terms of risks, and what is left of it once some of those are known."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from wanloom.model.plan import BANDWIDTH_TOLERANCE

Tunnels = tuple[tuple[int, float], ...]
"""Tunnels, each as its risks and the share of the pair's bandwidth that it has reserved."""


class ServiceCondition(NamedTuple):
    """The condition that the shares on a pair's live tunnels add up to `share`."""

    share: float
    tunnels: Tunnels


class EntryCondition(NamedTuple):
    """The condition for a pair with several homes: one is up, and each has its share reserved on its own tunnels.

    A home is its risks, with the tunnels from it.
    """

    homes: tuple[tuple[int, Tunnels], ...]
    is_even: bool


Need = ServiceCondition | EntryCondition
Needs = frozenset[Need]


def need_of(bandwidth_bps: float, reservations: Iterable[tuple[int, float]]) -> ServiceCondition:
    """The need of a pair with one home and these (risks, bps) reservations."""
    if not bandwidth_bps:
        return ServiceCondition(0, ())
    shares = [(mask, min(1.0, bps / bandwidth_bps)) for mask, bps in reservations]
    return ServiceCondition(1 - BANDWIDTH_TOLERANCE, tuple(sorted(shares)))


def need_by_home(
    bandwidth_bps: float, homes: Iterable[tuple[int, Iterable[tuple[int, float]]]], *, is_even: bool
) -> Need:
    """The need of a pair, from the risks of each of its homes and the (risks, bps) reservations that begin there."""
    needs = [(mask, need_of(bandwidth_bps, reservations)) for mask, reservations in homes]
    if not bandwidth_bps:  # A pair that was granted nothing still needs a home.
        return need_of(1, ((mask, 1) for mask, _ in needs))
    if len(needs) == 1:
        return needs[0][1]
    return EntryCondition(tuple((mask, need.tunnels) for mask, need in needs), is_even)


def only_tunnel(needs: Needs) -> int | None:
    """The risks of one tunnel, if the needs are met just while that is alive. Most are, and need no diagram."""
    for need in needs if len(needs) == 1 else ():
        if isinstance(need, ServiceCondition) and len(need.tunnels) == 1 and 0 < need.share <= need.tunnels[0][1]:
            return need.tunnels[0][0]
    return None


def given(needs: Needs, held: int, failed: int) -> Needs | None:
    """The needs that are still open once these risks are known, or None if one can no longer be met."""
    still_open: list[Need] = []
    for need in needs:
        for each in _entered(need, held, failed) if isinstance(need, EntryCondition) else (need,):
            if isinstance(each, EntryCondition):
                still_open.append(each)
                continue
            live = _live(each.tunnels, held, failed)
            if (share := each.share - sum(part for mask, part in live if not mask)) > 0:
                if sum(part for mask, part in live if mask) < share:
                    return None
                still_open.append(ServiceCondition(share, tuple(tunnel for tunnel in live if tunnel[0])))
    return frozenset(still_open)


def _live(tunnels: Tunnels, held: int, failed: int) -> Tunnels:
    return tuple([(mask & ~held, part) for mask, part in tunnels if not mask & failed])


def _entered(need: EntryCondition, held: int, failed: int) -> list[Need]:
    """A condition for each home that takes a share, if it is settled which do, and else the need as it then stands."""
    homes = tuple((mask & ~held, _live(own, held, failed)) for mask, own in need.homes if not mask & failed)
    entering = homes if need.is_even else homes[:1]
    if len(homes) > 1 and any(mask for mask, _ in entering):
        return [EntryCondition(homes, need.is_even)]
    # The tunnels from a last home have its risks too.
    shares: list[Need] = [ServiceCondition((1 - BANDWIDTH_TOLERANCE) / len(entering), own) for _, own in entering]
    return shares or [ServiceCondition(1, ())]


def masks_of(needs: Iterable[Need]) -> list[int]:
    """The risks of each home and tunnel."""
    masks: list[int] = []
    for need in needs:
        if isinstance(need, EntryCondition):
            for mask, own in need.homes:
                masks += [mask, *[risks for risks, _ in own]]
        else:
            masks += [mask for mask, _ in need.tunnels]
    return masks


def with_masks(need: Need, mask_by_mask: Mapping[int, int]) -> Need:
    """The need with other risks for its homes and tunnels."""

    def renamed(tunnels: Tunnels) -> Tunnels:
        return tuple([(mask_by_mask[mask], part) for mask, part in tunnels])

    if isinstance(need, EntryCondition):
        return EntryCondition(tuple([(mask_by_mask[mask], renamed(own)) for mask, own in need.homes]), need.is_even)
    return ServiceCondition(need.share, renamed(need.tunnels))


def next_pivot(needs: Needs) -> int:
    """The risks to condition on next, whose failures all have the same effect.

    They are the fatal ones, or else those of a home, or else a group that hits many tunnels.
    """
    fatal, candidates = 0, []
    for share, tunnels in (need for need in needs if isinstance(need, ServiceCondition)):
        spare = sum(part for _, part in tunnels) - share
        lost_by_group = [(-1, 0.0)]
        for mask, part in tunnels:
            halves = (
                half for group, lost in lost_by_group for half in ((group & mask, lost + part), (group & ~mask, lost))
            )
            lost_by_group = [half for half in halves if half[0]]
        for group, lost in lost_by_group:
            if lost > spare:
                fatal |= group
            elif lost:
                candidates.append((spare, spare - lost, group))
    if fatal:
        return fatal
    entries = (need for need in needs if isinstance(need, EntryCondition))
    pivot = min((next(mask for mask, _ in need.homes if mask) for need in entries), default=0) or min(candidates)[2]
    for mask in sorted(masks_of(needs)):
        pivot = pivot & mask or pivot
    return pivot
