"""Certificates: the probability that a demand is served, exactly or as a lower bound.

The states are split into cases with one active table each (`risks.split_by_table`). Inside a case the risks are still
independent, so the chance that a demand goes short follows by conditioning on one group of risks after another, along
a decision diagram. All cases are computed at once, as a vector. No state is enumerated and none is ignored.
"""

from collections.abc import Callable, Iterable, Sequence, Set
from functools import cache

import numpy as np
from librt.vecs import vec
from numpy.typing import NDArray

from wanloom.model.certificates.conditions import Need, Needs, need_by_home
from wanloom.model.certificates.diagrams import UNMET, Diagram, Shape
from wanloom.model.certificates.odds import CaseOdds
from wanloom.model.certificates.risks import Risks, split_by_table
from wanloom.model.plan import NORMAL, PairKey, Plan, PlannedDemand, pair_keys
from wanloom.vectors import floats, total

Vector = NDArray[np.float64]

MAX_STEPS = 3000
"""The most conditioning steps for one exact answer. A demand that needs more gets a bound."""
DIGITS = 14
"""Decimals of a certificate. Rounding there removes the noise of floating point, so 1 - 0.001 meets 99.9%."""


def availability_from(loss: float) -> float:
    """The certificate for a probability of going short. It is 1 only if nothing can go wrong."""
    return 1.0 if loss == 0 else max(0.0, min(round(1 - loss, DIGITS), 1 - 10**-DIGITS))


class Certifier:
    """Computes the probability that a demand is unserved, for one network and one order of failover tables."""

    def __init__(self, risks: Risks, down_by_table: Sequence[Set[str]]) -> None:
        cases, self.uncovered = split_by_table(risks, down_by_table)
        self.risks = risks
        self.odds = CaseOdds(risks.probability, cases, len(down_by_table))
        self.possible_tables = frozenset(case.table for case in cases)
        """The tables that are active with some probability. No loss comes from any other."""
        self._possible = sum(1 << risk for risk, probability in enumerate(risks.probability) if probability)

    def loss_by_table(self, needs: Iterable[Need]) -> vec[float]:
        """For each table, an upper bound on the probability that it is active and one of `needs` is not met."""
        return self.odds.by_table(self._bound(frozenset(needs)))

    def _bound(self, needs: Needs) -> vec[float]:
        """An upper bound on the loss in each case, exact if that is affordable.

        Otherwise it is the better of the union bound and a bound that follows only so many failures.
        """
        shape = Shape(needs, self._possible)
        if exact := shape.diagram(MAX_STEPS):
            return self.odds.unmet(exact, shape.groups)
        best = np.array(self.odds.unmet(Diagram([], UNMET), ()))
        if len(needs) > 1:
            best = np.minimum(best, sum(np.array(self._bound(frozenset([need]))) for need in sorted(needs, key=repr)))
        for failures in range(len(self.risks.links)):
            if not (partial := shape.diagram(MAX_STEPS, failures)):
                break
            best = np.minimum(best, self.odds.unmet(partial, shape.groups))
        return floats(best)


def certify(plan: Plan, risks: Risks | None = None) -> dict[str, float]:
    """The certificate of each admitted demand, from the plan's reservations and its network's risks, or these."""
    certifier = Certifier(risks or Risks(plan.network), plan.down_by_table)

    def certificate(demand: PlannedDemand) -> float:
        keys = pair_keys(demand)
        pairs = [_needs_of(plan, key, certifier.risks) for key in keys]
        loss = certifier.loss_by_table(need(NORMAL) for need in pairs)
        for table in certifier.possible_tables & {table for key in keys for table in plan.changes_by_pair[key]}:
            loss[table] = certifier.loss_by_table(need(table) for need in pairs)[table]
        return availability_from(total(loss) + certifier.uncovered)

    return {demand.id: certificate(demand) for demand in plan.demands if demand.admitted}


def _needs_of(plan: Plan, key: PairKey, risks: Risks) -> Callable[[int], Need]:
    """A function from a table to the pair's need in it. Many tables leave a pair the same live reservations."""
    near, bandwidth_bps = plan.homes_by_pair[key][0], plan.pair_by_key[key].bandwidth_bps
    parts = {name: plan.parts_used(key, name) for name in plan.tunnels_of(key)}
    masks = {name: risks.of(own) for name, own in parts.items()}
    homes = [(switch, risks.of([home.name]) if home.name else 0) for switch, home in near.by_switch.items()]

    @cache
    def need(*live: tuple[str, float]) -> Need:
        by_home = (
            (mask, [(masks[name], bps) for name, bps in live if plan.tunnels[name].sites[0] == switch])
            for switch, mask in homes
        )
        return need_by_home(bandwidth_bps, by_home, is_even=near.is_even)

    def in_table(table: int) -> Need:
        down, reserved = plan.down_by_table[table], plan.reservations(key, table).items()
        return need(*[(name, bps) for name, bps in reserved if bps > 0 and down.isdisjoint(parts[name])])

    return in_table
