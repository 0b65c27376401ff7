"""Replanning from an earlier plan: its promises come first, and keep their paths unless something needs the room."""

import contextlib
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import cache

import numpy as np

from wanloom.errors import CheckError, counted, quote
from wanloom.model.certificates.availability import Vector
from wanloom.model.checks.validation import demand_problems
from wanloom.model.demand import Demand, Window
from wanloom.model.plan import CHANGE_REFUSED, PairKey, Plan, PlannedDemand
from wanloom.model.queueing import is_low_latency, stated_burst_bits
from wanloom.model.slots import MAX_LINK_LOAD, most_installed_bps
from wanloom.planner.admission.displacement import hardest_first
from wanloom.planner.admission.one_demand import Reasons, admit, carried_over, modify, readmit
from wanloom.planner.paths.ends import Ends
from wanloom.planner.paths.graph import Route
from wanloom.planner.paths.topology import Reservations
from wanloom.planner.placement.pair_space import SearchOptions, needed_bps
from wanloom.planner.placement.search import Search
from wanloom.planner.placement.splitting import rounded_up
from wanloom.planner.state.routing import Routing

_EFFORT = 8  # A promise is worth more than a request.
_MEND = "To plan without them, take them out of the demands, or allow it with --may-drop ID... or --may-drop-any."
DROPPED = "dropped, as the earlier promise can't be kept"


def keep_promises(search: Search, earlier: Plan, demands: Sequence[Demand], may_drop: Collection[str]) -> Reasons:
    """Admit again those of `demands` that `earlier` admitted: on their new terms, or else on their old ones.

    `earlier` has its bookings among its demands. Gives a reason for each that was dropped or kept its old terms.
    Raises CheckError if one that isn't in `may_drop` can't be kept.
    """
    old_by_id = {demand.id: demand for demand in earlier.demands if demand.is_promise}
    promised = [demand for demand in demands if demand.id in old_by_id]
    routings = _routings(search, earlier, [old_by_id[demand.id] for demand in promised])
    changed = {demand.id: demand for demand in promised if not demand.has_terms_of(old_by_id[demand.id])}
    # Old terms that name what the network no longer has are void.
    olds = (old_by_id[name].asked() for name in changed)
    old_terms = {old.id: old for old in olds if not demand_problems(search.topology.network, [old])}
    reasons = Reasons()

    def change(names: Iterable[str]) -> None:
        for name in [name for name in names if name in search.admitted.entry_by_id]:
            if reason := modify(search, changed.pop(name), 1):
                reasons[name] = f"{CHANGE_REFUSED}: {reason}"

    for is_droppable in (False, True):
        group = [demand for demand in promised if (demand.id in may_drop) == is_droppable]
        _restore(search, [old_terms.get(demand.id, demand) for demand in group], old_by_id, routings)
        # Whoever asks for less makes room for the other promises. Whoever asks for more waits for all of them.
        change(name for name, demand in changed.items() if _asks_no_more(demand, old_by_id[name]))
        if is_droppable:
            reasons |= {name: f"{DROPPED}: {reason}" for name, reason in _admit_the_rest(search, group).items()}
        else:
            _require_the_rest(search, group, _MEND)
    change(changed)
    search.admitted.pinned.update(search.admitted.entry_by_id)
    search.admitted.commit()
    return reasons


def restore_promises(search: Search, demands: list[Demand], routings: Mapping[str, Sequence[Routing]]) -> None:
    """Admit earlier promises again, with these routings where they still do. Raises CheckError if one can't be kept."""
    _restore(search, demands, {demand.id: demand for demand in demands}, routings)
    _require_the_rest(search, demands, "Release them first.")
    search.admitted.commit()


def mend_splits(search: Search) -> None:
    """Place anew the promises whose splits, taken over from an earlier plan, overload a link once they are rounded."""
    admitted = search.admitted
    if not (rough := [entry for entry in admitted.entry_by_id.values() if not entry.fits_slots()]):
        return
    overloaded = _overloaded_by_rounding(search)
    for entry in sorted((each for each in rough if overloaded.intersection(each.arcs)), key=lambda each: each.name):
        demand, mark = entry.demand, admitted.mark()
        admitted.remove(demand.id)
        normal = [rounded_up(own, needed_bps(pair)) for pair, own in zip(demand.pairs, entry.normal, strict=True)]
        if not search.put(demand, SearchOptions(normal=normal)) and not search.put(demand, SearchOptions()):
            admitted.roll_back(mark)


def _overloaded_by_rounding(search: Search) -> set[int]:
    """The arcs that slots may load above 101% in some table, if each carries the most that it can."""
    admitted, cuts = search.admitted, search.loss_model.cuts
    excess_by_arc: dict[int, Vector] = defaultdict(lambda: np.zeros(cuts.count))
    for entry in admitted.entry_by_id.values():
        for pair, routing in zip(entry.demand.pairs, entry.routings, strict=True):
            irregular = cuts.irregular(routing)
            held = [(routing.normal, [table for table in range(cuts.count) if table not in irregular])]
            for own, tables in (*held, *((cuts.in_table(routing, table), [table]) for table in irregular)):
                most_bps = most_installed_bps(tuple(bps for _, bps in own), pair.bandwidth_bps)
                for (route, bps), most in zip(own, most_bps, strict=True):
                    for arc in route if most > bps else ():
                        excess_by_arc[arc][tables] += most - bps
    margin_bps = (MAX_LINK_LOAD - 1) * search.topology.capacity_bps
    return {
        arc
        for arc, excess_bps in excess_by_arc.items()
        if (excess_bps > admitted.residual.free_on(arc, Window()) + margin_bps[arc]).any()
    }


def _admit_the_rest(search: Search, demands: list[Demand]) -> Reasons:
    """Admit the demands that are not in the admitted set yet. Gives a reason for each that fails."""
    waiting = [demand for demand in demands if demand.id not in search.admitted.entry_by_id]
    return {demand.id: why for demand in waiting if (why := admit(search, demand, effort=_EFFORT))}


def _require_the_rest(search: Search, demands: list[Demand], mend: str) -> None:
    failures = _admit_the_rest(search, demands)
    if failures and not _start_afresh(search, [demand for demand in demands if demand.id in failures]):
        raise _broken_promises(failures, mend)


def _asks_no_more(demand: Demand, old: Demand) -> bool:
    if is_low_latency(demand) and not (is_low_latency(old) and _bursts(demand) <= _bursts(old)):
        return False
    return demand.bandwidth_bps <= old.bandwidth_bps and demand.required_availability <= old.required_availability


def _bursts(demand: Demand) -> float:
    return sum(stated_burst_bits(demand, pair) or 0 for pair in demand.pairs)


def _routings(search: Search, earlier: Plan, demands: Sequence[PlannedDemand]) -> dict[str, list[Routing]]:
    """The earlier plan's routings by demand id. A tunnel that the network no longer has becomes an empty route."""
    number_by_down = {down: number for number, down in enumerate(search.loss_model.down_by_table)}
    new_numbers = list(map(number_by_down.get, earlier.down_by_table))
    route_of = cache(lambda name, ends: search.topology.route(earlier.tunnels[name], ends) or ())

    def ends_of(key: PairKey) -> Ends | None:
        with contextlib.suppress(KeyError):  # The network may no longer have its attachments.
            ends = search.topology.ends(earlier.pair_by_key[key])
            return ends if {ends.src, ends.dst} <= search.topology.number_by_site.keys() else None
        return None

    def reservations(reserved_bps: Mapping[str, float], ends: Ends | None) -> Reservations:
        by_route: dict[Route, int] = {}
        for name, bps in reserved_bps.items():
            if whole_bps := round(bps):
                route = route_of(name, ends) if ends else ()
                by_route[route] = by_route.get(route, 0) + whole_bps
        return tuple(by_route.items())

    def routing(key: PairKey) -> Routing:
        ends, normal_bps = ends_of(key), earlier.pair_by_key[key].reserved_bps
        known = {id(each): reservations(each, ends) for each in earlier.reserved_by_pair[key]}
        changes = ((new_numbers[old], own) for old, own in earlier.changes_by_pair[key].items())
        return Routing(known[id(normal_bps)], {new: known[id(own)] for new, own in changes if new})

    return {demand.id: [routing(PairKey(demand.id, i)) for i in range(len(demand.pairs))] for demand in demands}


def _restore(
    search: Search, demands: list[Demand], old_by_id: Mapping[str, Demand], routings: Mapping[str, Sequence[Routing]]
) -> None:
    """Admit again as many of the demands as it can. All that can stay exactly as they were come first."""
    admitted = search.admitted
    moving = [d for d in demands if not admitted.put_if_kept(carried_over(search, d, old_by_id[d.id], routings[d.id]))]
    for demand in sorted(moving, key=hardest_first):
        readmit(search, demand, old_by_id[demand.id], routings[demand.id], _EFFORT)


def _start_afresh(search: Search, failed: list[Demand]) -> bool:
    """Before a promise is given up, place all of them anew, starting with those that found no room."""
    admitted, mark = search.admitted, search.admitted.mark()
    others = sorted((entry.demand for entry in admitted.entry_by_id.values()), key=hardest_first)
    for order in ([*failed, *others], sorted([*failed, *others], key=hardest_first)):
        for demand in others:
            admitted.remove(demand.id)
        if not any(admit(search, demand, effort=_EFFORT) for demand in order):
            return True
        admitted.roll_back(mark)
    return False


def _broken_promises(reasons: Reasons, mend: str) -> CheckError:
    lines = (f"  demand {quote(name)}: {reason}" for name, reason in reasons.items())
    return CheckError("\n".join([f"{counted(len(reasons), 'earlier promise')} can't be kept:", *lines, mend]))
