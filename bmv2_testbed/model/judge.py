"""Probes sent through the model in one state, and held against the oracle."""

from collections.abc import Sequence

from wanloom.bmv2_testbed.model.overloads import Walks
from wanloom.bmv2_testbed.model.wan import Journey, ModelWan, Walk
from wanloom.bmv2_testbed.oracle import (
    SPLIT_TOLERANCE,
    Expectation,
    MeterUse,
    Oracle,
    PacketPath,
    State,
    stranger_fault,
)
from wanloom.bmv2_testbed.packets import Packet
from wanloom.bmv2_testbed.probes import Probe, SlotBits
from wanloom.bmv2_testbed.scenarios import Scenario
from wanloom.model.plan import PairKey, Plan
from wanloom.model.slots import SLOTS


class Trial:
    """A probe, with the pair that it belongs to, if any, and the bits that stand for its slot."""

    def __init__(self, key: PairKey | None, probe: Probe, slot_bits: SlotBits | None) -> None:
        self.key = key
        self.probe = probe
        self.slot_bits = slot_bits


class Judge:
    """Sends probes and finds their faults.

    Most states change neither what a probe does nor what it should do, and that is judged only once.
    """

    def __init__(self, plan: Plan, wan: ModelWan, *, has_second_meters: bool) -> None:
        self._plan = plan
        self._wan = wan
        self._oracle = Oracle(plan)
        self._has_second_meters = has_second_meters
        self._owner_by_meter: dict[object, PairKey] = {}
        self._meter_by_ingress: dict[tuple[PairKey, str], MeterUse] = {}

    def check(self, state: State, trials: Sequence[Trial], scenario: Scenario, phase: str) -> Walks:
        """Send probes in a state, and add the faults to `scenario`. Gives each pair's first probe at each home."""
        self._wan.set_down(state.down)
        found: Walks = {}
        sent = received = 0
        for trial in trials:
            key, probe = trial.key, trial.probe
            if not self._wan.can_enter(probe):
                continue
            walk = self._wan.walk(probe, trial.slot_bits)
            sent += SLOTS
            for journey in walk.journeys:
                if journey.path.exit if key else journey.to_operator:
                    received += journey.slots.bit_count()
            if key:
                found.setdefault(key, {}).setdefault(probe.site, walk)
            for fault in self._pair_faults(key, probe, walk, state) if key else self._stranger_faults(probe, walk):
                scenario.add_fault(fault, phase)
        scenario.packets_sent += sent
        scenario.packets_received += received
        return found

    def _pair_faults(self, key: PairKey, probe: Probe, walk: Walk, state: State) -> list[str]:
        if (expected := self._oracle.expect(key, state, probe.site)) is walk.found_right_by:
            return []
        found, shares, is_astray = list[str | None](), dict[PacketPath, float](), False
        for journey in walk.journeys:
            path = journey.path
            shares[path] = shares.get(path, 0.0) + journey.slots.bit_count() / SLOTS
            if path not in expected.share_by_path:
                found.append(self._oracle.path_fault(key, path, expected, journey.cause))
                is_astray = True
            elif path.exit:
                found.append(self._arrival_fault(key, path.exit[0], probe, journey))
                found.append(self._meter_fault(key, journey, expected))
        if not is_astray:
            found.append(self._oracle.split_fault(key, shares, expected, SPLIT_TOLERANCE))
        if not (faults := [fault for fault in found if fault]):
            walk.found_right_by = expected
        return faults

    def _arrival_fault(self, key: PairKey, switch: str, probe: Probe, journey: Journey) -> str | None:
        if (queue := self._oracle.queue_at_home(key, journey.path)) is not None and queue != journey.queue:
            return self._oracle.fault(key, switch, f"leaves for its home in queue {journey.queue}, and not in {queue}")
        right = self._oracle.as_delivered(key, probe.packet, journey.path)
        if journey.packet == right:
            return None
        wrong = ", ".join([name for name in Packet._fields if getattr(journey.packet, name) != getattr(right, name)])
        return self._oracle.fault(key, switch, f"arrives with the wrong {wrong}")

    def _meter_fault(self, key: PairKey, journey: Journey, expected: Expectation) -> str | None:
        site = expected.switch
        for meter in journey.meters:
            if (other := self._owner_by_meter.setdefault((site, meter.id), key)) != key:
                return self._oracle.fault(key, site, f"shares meter {meter.id} with {self._plan.describe(other)}")
        if journey.meters and self._meter_by_ingress.setdefault((key, site), journey.meters[0]) != journey.meters[0]:
            return self._oracle.fault(key, site, "has more than one meter for its bandwidth")
        limits = expected.limits_by_path[journey.path] if self._has_second_meters else {None}
        return self._oracle.meter_fault(key, journey.meters, limits, site)

    def _stranger_faults(self, probe: Probe, walk: Walk) -> list[str]:
        deeds = []
        for journey in walk.journeys:
            if journey.path.steps or journey.path.exit:
                deeds.append("is forwarded")
            elif not journey.to_operator:
                deeds.append(f"is dropped ({journey.cause})")
            elif journey.packet != probe.packet or journey.meters:
                deeds.append("is changed or metered")
        return [stranger_fault(self._plan.network, probe, deed) for deed in deeds]
