"""The contents of a failover table: what promises need, then as much of the rest as fits."""

from collections.abc import Sequence

from wanloom.model.demand import Demand
from wanloom.model.plan import PairKey
from wanloom.planner.admission import Admitted
from wanloom.planner.ledger import Ledger, Reservations, needed_bps
from wanloom.planner.topology import Ends, Route
from wanloom.planner.tunnels import pieces


def recover(ledger: Ledger, table: int, demands: Sequence[Demand], admitted: Admitted) -> dict[PairKey, Reservations]:
    """The pairs whose reservations the table changes. `demands` are the admitted ones that its failures touch.

    A demand that the failure leaves short is unserved in every state of this table, so no certificate counts on what
    it still holds. That goes back into the pool, and whole demands are served from it by their refund for each bit a
    second. One that doesn't fit is passed over, and at the end gets back what it can.
    """
    room = _Room(ledger, table)
    before = {demand.id: [ledger.in_table(each, table) for each in admitted[demand.id]] for demand in demands}
    after = dict(before)
    short = [
        demand
        for demand in demands
        if any(
            sum(live.values()) < needed_bps(pair) for pair, live in zip(demand.pairs, before[demand.id], strict=True)
        )
    ]
    for demand in short:
        room.give_back(before[demand.id])
    unserved = []
    for demand in sorted(short, key=_stake, reverse=True):
        if served := room.serve(demand, before[demand.id]):
            after[demand.id] = served
        else:
            unserved.append(demand)
    for demand in unserved:
        after[demand.id] = [room.take(live) for live in before[demand.id]]
    return {
        PairKey(name, index): reservations
        for name, by_pair in after.items()
        for index, reservations in enumerate(by_pair)
        if reservations != before[name][index] or table in admitted[name][index].spare_by_table
    }


def _stake(demand: Demand) -> tuple[float, float, float]:
    """A price with no refund is all at stake. Demands with no price come last, highest target first."""
    refund = 1 if demand.refund is None else demand.refund
    return (demand.price or 0) * refund / demand.bandwidth_bps, refund, demand.required_availability


class _Room:
    """What is free in one table."""

    def __init__(self, ledger: Ledger, table: int) -> None:
        self._topology = ledger.topology
        self._free_bps: list[int] = ledger.free_bps[:, table].tolist()
        self._lengths = ledger.topology.without(ledger.topology.length, ledger.down_by_table[table])

    def give_back(self, by_pair: Sequence[Reservations]) -> None:
        for route, bps in (entry for reservations in by_pair for entry in reservations.items()):
            for arc in route.arcs:
                self._free_bps[arc] += bps

    def take(self, wanted: Reservations) -> dict[Route, int]:
        """As much of each reservation as fits."""
        taken = {}
        for route, bps in wanted.items():
            if bps := min(bps, *(self._free_bps[arc] for arc in route.arcs)):
                taken[route] = bps
                for arc in route.arcs:
                    self._free_bps[arc] -= bps
        return taken

    def serve(self, demand: Demand, survivors: Sequence[Reservations]) -> list[dict[Route, int]] | None:
        """Room for all pairs, on their surviving routes where they can, or for none."""
        by_pair = [self.take(live) for live in survivors]
        for pair, reservations in zip(demand.pairs, by_pair, strict=True):
            missing_bps = needed_bps(pair) - sum(reservations.values())
            found = pieces(self._topology, Ends.of(pair), self._lengths, self._free_bps, missing_bps)
            if sum(found.values()) < missing_bps:
                self.give_back(by_pair)
                return None
            for route, bps in self.take(found).items():
                reservations[route] = reservations.get(route, 0) + bps
        return by_pair
