"""Certificates: the probability that a demand is served, exactly or as a lower bound.

The states are split into cases with one active table each (`risks.split_by_table`). Inside a case the risks are still
independent, so the chance that a demand goes short follows by conditioning on one group of risks after another, along
a decision diagram. All cases are computed at once, as a vector. No state is enumerated and none is ignored.
"""

from collections.abc import Iterable, Sequence, Set
from typing import TypeAlias

import numpy as np
from librt.vecs import vec
from numpy.typing import NDArray

from wanloom.model.certificates.conditions import Need, Needs, need_by_home, only_tunnel
from wanloom.model.certificates.diagrams import UNMET, Diagram, Shape
from wanloom.model.certificates.odds import CaseOdds, risks_in
from wanloom.model.certificates.risks import Risks, split_by_table
from wanloom.model.plan import NORMAL, PairKey, Plan, pair_keys
from wanloom.vectors import floats, total

Vector: TypeAlias = NDArray[np.float64]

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
        if (mask := only_tunnel(needs)) is not None:
            return self.odds.any_fails(risks_in(mask))
        shape = Shape(needs, self._possible)
        if exact := shape.diagram(MAX_STEPS):
            return self.odds.unmet(exact, shape.groups)
        best = np.array(self.odds.unmet(Diagram([], UNMET), ()))
        if len(needs) > 1:
            best = np.minimum(best, sum([np.array(self._bound(frozenset([need]))) for need in sorted(needs, key=repr)]))
        for failures in range(len(self.risks.links)):
            if not (partial := shape.diagram(MAX_STEPS, failures)):
                break
            best = np.minimum(best, self.odds.unmet(partial, shape.groups))
        return floats(best)


def certify(plan: Plan, risks: Risks | None = None) -> dict[str, float]:
    """The certificate of each admitted demand, from the plan's reservations and its network's risks, or these."""
    certifier = Certifier(risks or Risks(plan.network), plan.down_by_table)
    return {demand.id: _certificate(plan, certifier, pair_keys(demand)) for demand in plan.demands if demand.admitted}


def _certificate(plan: Plan, certifier: Certifier, keys: list[PairKey]) -> float:
    """The loss is worked out anew only for tables that change a pair, and once for all that change it alike."""
    pairs = [_PairNeeds(plan, key, certifier.risks) for key in keys]
    loss, known = certifier.loss_by_table([pair.need(NORMAL) for pair in pairs]), dict[object, vec[float]]()
    for table in certifier.possible_tables.intersection([table for pair in pairs for table in pair.changes]):
        if (held := tuple([id(pair.reserved_bps(table)) for pair in pairs])) not in known:
            known[held] = certifier.loss_by_table([pair.need(table) for pair in pairs])
        loss[table] = known[held][table]
    return availability_from(total(loss) + certifier.uncovered)


class _PairNeeds:
    """What one pair of a plan needs to be served, in each table."""

    def __init__(self, plan: Plan, key: PairKey, risks: Risks) -> None:
        self.changes = plan.changes_by_pair[key]
        self._plan = plan
        self._key = key
        self._risks = risks
        self._pair = plan.pair_by_key[key]
        self._near = plan.homes_by_pair[key][0]

    def reserved_bps(self, table: int) -> dict[str, float]:
        changed = self.changes.get(table)
        return self._pair.reserved_bps if changed is None else changed

    def need(self, table: int) -> Need:
        plan, risks = self._plan, self._risks
        by_switch: dict[str, list[tuple[int, float]]] = {switch: [] for switch in self._near.by_switch}
        for name, bps in self.reserved_bps(table).items():
            if bps > 0:
                by_switch[plan.tunnels[name].sites[0]].append((risks.of(plan.parts_used(self._key, name)), bps))
        masks = [risks.of([home.name]) if home.name else 0 for home in self._near.by_switch.values()]
        homes = [(masks[index], own) for index, own in enumerate(by_switch.values())]
        return need_by_home(self._pair.bandwidth_bps, homes, is_even=self._near.is_even)
