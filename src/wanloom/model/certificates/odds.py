"""The arithmetic of certificates: a decision diagram's probability in every case at once."""

from collections.abc import Sequence

from librt.vecs import append, vec
from mypy_extensions import i64

from wanloom.model.certificates.diagrams import MET, UNMET, Diagram
from wanloom.model.certificates.risks import StateSet
from wanloom.vectors import filled, filled_ints, floats, ints


def risks_in(mask: int) -> vec[i64]:
    found, digits = vec[i64](), mask.to_bytes((mask.bit_length() + 7) >> 3, "little")
    for index in range(len(digits)):
        byte: i64 = digits[index]
        risk: i64 = 8 * index
        while byte:
            if byte & 1:
                found = append(found, risk)
            byte >>= 1
            risk += 1
    return found


class _Runs:
    """One risk's probability by case: `chances[i]` from the case `starts[i]` until the next start."""

    def __init__(self, probability: float) -> None:
        self.starts = vec[i64]([0])
        self.chances = vec[float]([probability])


class CaseOdds:
    """The probability of each risk in each case: its own, or 0 or 1 where the case says whether it fails.

    With the cases in the order of their tables, that changes only a few times. So a pair's loss is worked out once
    for each **stretch** of cases in which none of its own risks changes, however many tables there are.
    """

    def __init__(self, probability: Sequence[float], cases: Sequence[StateSet], table_count: int) -> None:
        ordered = sorted(cases, key=lambda case: case.table)
        self._tables = ints([case.table for case in ordered])
        self._weights = floats([case.probability for case in ordered])
        self._table_count: i64 = table_count
        self._runs = [_Runs(each) for each in probability]
        held, failed = 0, 0
        for index, case in enumerate(ordered):
            for risk in risks_in((case.held ^ held) | (case.failed ^ failed)):
                runs, bit = self._runs[risk], 1 << int(risk)
                runs.starts = append(runs.starts, index)
                chance = 0.0 if case.held & bit else 1.0 if case.failed & bit else probability[risk]
                runs.chances = append(runs.chances, chance)
            held, failed = case.held, case.failed

    def by_table(self, by_case: vec[float]) -> vec[float]:
        """For each table, the probability that it is active and that something happens, which has these by case."""
        found, tables, weights = filled(0.0, self._table_count), self._tables, self._weights
        for case in range(len(tables)):
            found[tables[case]] += weights[case] * by_case[case]
        return found

    def any_fails(self, risks: vec[i64]) -> vec[float]:
        """By case, the probability that one of these risks fails."""
        stretches = self._stretches([risks])
        return _by_case(self._fails(risks, stretches), stretches)

    def unmet(self, diagram: Diagram, masks: Sequence[int]) -> vec[float]:
        """By case, the probability that a diagram ends unmet, if its groups are these sets of risks."""
        groups = [risks_in(mask) for mask in masks]
        stretches = self._stretches(groups)
        count = stretches[len(stretches) - 1]
        fails_by_group = [self._fails(group, stretches) for group in groups]
        losses = [filled(float(outcome == UNMET), count) for outcome in (MET, UNMET)]
        for step in diagram.steps:
            loss, if_failed, if_held = filled(0.0, count), losses[step.if_failed], losses[step.if_held]
            for group in step.groups:
                fails = fails_by_group[group]
                for stretch in range(count):
                    loss[stretch] += fails[stretch] * (1 - loss[stretch])
            for stretch in range(count):
                loss[stretch] = loss[stretch] * if_failed[stretch] + (1 - loss[stretch]) * if_held[stretch]
            losses.append(loss)
        return _by_case(losses[diagram.start], stretches)

    def _stretches(self, groups: list[vec[i64]]) -> vec[i64]:
        """The number of each case's stretch, and then how many there are."""
        count = len(self._tables)
        numbers = filled_ints(0, count + 1)
        for group in groups:
            for risk in group:
                for start in self._runs[risk].starts:
                    numbers[start] = 1
        numbers[count] = 1
        numbers[0] = 0
        for case in range(count):
            numbers[case + 1] += numbers[case]
        return numbers

    def _fails(self, risks: vec[i64], stretches: vec[i64]) -> vec[float]:
        count = stretches[len(stretches) - 1]
        fails = filled(0.0, count)
        for risk in risks:
            starts, chances = self._runs[risk].starts, self._runs[risk].chances
            for run in range(len(starts)):
                if chance := chances[run]:
                    end = stretches[starts[run + 1]] if run + 1 < len(starts) else count
                    for stretch in range(stretches[starts[run]], end):
                        fails[stretch] += chance * (1 - fails[stretch])  # A product of 1 - p would lose digits.
        return fails


def _by_case(by_stretch: vec[float], stretches: vec[i64]) -> vec[float]:
    found = filled(0.0, len(stretches) - 1)
    for case in range(len(found)):
        found[case] = by_stretch[stretches[case]]
    return found
