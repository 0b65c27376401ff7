"""Verify a bundle's files on the model: every pair at every home, and every hash slot, table, share and backup."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence

from wanloom.bmv2_testbed.model.broker_rules import broker_faults
from wanloom.bmv2_testbed.model.gateway_rules import GatewayTrial
from wanloom.bmv2_testbed.model.judge import Judge, Trial
from wanloom.bmv2_testbed.model.overloads import Overloads, Walks
from wanloom.bmv2_testbed.model.switch import ModelSwitch
from wanloom.bmv2_testbed.model.wan import ModelWan, Walk
from wanloom.bmv2_testbed.oracle import (
    State,
)
from wanloom.bmv2_testbed.packets import Packet
from wanloom.bmv2_testbed.probes import Pattern, Probe, Probes, SlotBits, corners, forced, stand_in_routes
from wanloom.bmv2_testbed.scenarios import Down, Scenario, further_failures, planned_failures, sharing_states, sparing
from wanloom.compiler.bundle import Bundle, Rules, stored_pointer
from wanloom.compiler.ports import port_uses
from wanloom.compiler.rule_files import RuleFiles
from wanloom.compiler.rule_model import Rule, keyed
from wanloom.compiler.target_registry import target_named
from wanloom.model.checks.audit import describe_down
from wanloom.model.gateways import gateway_host
from wanloom.model.plan import PairKey
from wanloom.model.rates import entry_shares, pair_rates, second_meters

FURTHER_STATES = 16

_Ingress = tuple[PairKey, str]
"""A pair, and a switch at which it may enter."""


def model_wan(bundle: Bundle, target: str) -> ModelWan:
    """A model of each switch, loaded from the bundle's files for a target. Gateways have stand-in routes."""
    switches = {site: _model_switch(bundle, target, site, files) for site, files in bundle.site_files(target).items()}
    return _wired(bundle, dict.fromkeys(switches, target), switches)


def model_wan_holding(
    bundle: Bundle, target_by_site: Mapping[str, str], held: Mapping[str, Sequence[Rule]]
) -> ModelWan:
    """The same, for switches that hold these rules in place of the bundle's."""
    switches = {site: _empty_switch(bundle, target, site) for site, target in target_by_site.items()}
    for site, switch in switches.items():
        for rule in sorted(held[site], key=bundle.rule_model(target_by_site[site], site).order):
            with switch.noting_faults(str(rule)):
                switch.add(rule)
    return _wired(bundle, target_by_site, switches)


def _wired(bundle: Bundle, target_by_site: Mapping[str, str], switches: Mapping[str, ModelSwitch]) -> ModelWan:
    for site, switch in switches.items():
        if host := gateway_host(bundle.plan.network, site):
            for rule in bundle.rule_model(target_by_site[site], site).of_routes(host, stand_in_routes(host)):
                with switch.noting_faults("a route"):
                    switch.add(rule)
    return ModelWan(bundle.plan.network, switches, bundle.manifest.settings.encap)


def _empty_switch(bundle: Bundle, target: str, site: str) -> ModelSwitch:
    network = bundle.plan.network
    return target_named(target).model_switch(bundle.manifest.settings, port_uses(network, network.switch_by_name[site]))


def _model_switch(bundle: Bundle, target: str, site: str, files: RuleFiles) -> ModelSwitch:
    (switch := _empty_switch(bundle, target, site)).load(bundle.rule_model(target, site), files)
    return switch


class ModelVerifier:
    """Verifies a bundle's files for one target by interpreting them, with no packets."""

    def __init__(self, bundle: Bundle, target: str) -> None:
        self._bundle = bundle
        self._plan = bundle.plan
        self._target = target
        self._wan = model_wan(bundle, target)
        self._rules = Rules(bundle, target)
        self._probes = Probes(bundle.plan, settings := bundle.manifest.settings)
        # The manifest's omissions tell the user of these two.
        self._has_second_meters = target_named(target).has_second_meters(settings)
        self._spares_discovery = target_named(target).spares_discovery(settings)
        self._overloads = Overloads(bundle.plan, has_second_meters=self._has_second_meters)
        self._judge = Judge(bundle.plan, self._wan, has_second_meters=self._has_second_meters)
        self._scenarios: dict[Down, Scenario] = {}
        self._tried: set[object] = set()
        self._walk_by_ingress: dict[_Ingress, Walk] = {}
        self._typical: dict[_Ingress, list[Trial]] = defaultdict(list)
        for key, probes in self._probes.typical.items():
            for probe in probes:
                self._typical[key, probe.site].append(Trial(key, probe, self._probes.slot_bits(probe)))
        self._far_end_by_pair = {key: (p.dst_attachment, *p.families) for key, p in bundle.plan.pair_by_key.items()}
        self._keys_by_site: dict[str, list[PairKey]] = defaultdict(list)
        for key in self._probes.typical:
            for switch in self._plan.homes_by_pair[key][0].by_switch:
                self._keys_by_site[switch].append(key)

    def run(self) -> list[Scenario]:
        """Check every state, and give the results with the normal state first.

        The states that only try a rare share, tunnel or backup are listed only if they fail.
        """
        typical = [trial for trials in self._typical.values() for trial in trials]
        odd = self._odd_probes()
        everywhere = [*typical, *(each for each in odd if not each.probe.packet.is_neighbour_discovery)]
        failures = [*planned_failures(self._plan), *further_failures(self._plan, FURTHER_STATES)]
        normal = self._settle(Down(), [*typical, *odd, *self._edge_probes()], "", writes=False)
        self._try_local_repair(failures, normal)
        for down in failures:
            self._settle(down, everywhere, "after the writes")
        self._try_stored_pointers(typical)
        self._try_remaining_shares(listed := {Down(), *failures})
        self._try_remaining_tunnels()
        self._settle(Down(), everywhere, "after repair")
        self._try_gateways()
        if self._bundle.has_broker_rules and target_named(self._target).has_brokers:  # Last, as it leaves ports held.
            for fault in broker_faults(self._bundle, self._target, self._wan.switches, self._probes):
                self._scenario(Down()).add_fault(fault)
        return [scenario for down, scenario in self._scenarios.items() if down in listed or not scenario.ok]

    def _scenario(self, down: Down) -> Scenario:
        return self._scenarios.setdefault(down, Scenario(tuple(sorted(down))))

    def _settle(
        self, down: Down, probes: Sequence[Trial], phase: str, only: _Ingress | None = None, *, writes: bool = True
    ) -> Walks:
        """Apply the writes for `down`, for all pairs or `only` one at one switch, and check the result."""
        if writes:
            self._wan.apply(self._rules.for_pair(down, only[1], only[0]) if only else self._rules.direct(down))
        scenario = self._scenario(down)
        for name, switch in self._wan.switches.items():
            while switch.faults:
                scenario.add_fault(f"{self._plan.network.describe_switch(name)}: {switch.faults.pop(0)}")
        found = self._judge.check(State(down, down), probes, scenario, phase)
        if not only:
            for fault in self._overloads.faults(down, found):
                scenario.add_fault(fault, phase)
        self._try_new_backups(down, found)
        return found

    def _try_stored_pointers(self, probes: Sequence[Trial]) -> None:
        """Run the stored pointer writes, which scripts and controllers use, where they differ from wanloom's."""
        for site in (site for site in self._bundle.manifest.sites if site.pairs):
            if (stored := self._wan.switches[site.name].stored_pointers) is None:
                continue
            for number, down in enumerate(self._plan.down_by_table):
                found, right = stored_pointer(stored, number), self._rules.in_table(site.name, number)
                if list(found) == right:
                    continue
                if keyed(found).keys() != keyed(right).keys():
                    switch = self._plan.network.describe_switch(site.name)
                    self._scenario(down).add_fault(f"{switch}: the pointer to table {number} is missing")
                    continue
                self._wan.apply(self._rules.direct(down))
                self._wan.apply({site.name: self._rules.lines(site.name, found)})
                self._settle(down, probes, "after the stored pointer write", writes=False)

    def _try_gateways(self) -> None:
        files = self._bundle.site_files(self._target)
        for name, host in self._probes.host_by_switch.items():
            switch = _model_switch(self._bundle, self._target, name, files[name])
            for fault in GatewayTrial(self._bundle, self._target, name, switch, host).faults(self._probes):
                self._scenario(Down()).add_fault(fault)

    def _try_local_repair(self, failures: Iterable[Down], normal: Walks) -> None:
        """With no writes, try in each state the pairs whose normal way it cuts."""
        homes, crossing = self._plan.network.home_by_name, defaultdict[object, dict[_Ingress, None]](dict)
        for key, switch in self._typical:
            for path in (journey.path for journey in normal[key][switch].journeys):
                for part in (path.exit, *(step.hop.link for step in path.steps)):
                    crossing[part][key, switch] = None
        for down in failures:
            parts = ((homes[name].switch, homes[name].port_number) if name in homes else name for name in sorted(down))
            ingresses = {ingress: None for part in parts for ingress in crossing[part]}
            trials = [trial for ingress in ingresses for trial in self._typical[ingress]]
            self._judge.check(State(down), trials, self._scenario(down), "local repair alone")

    def _try_new_backups(self, down: Down, found: Walks) -> None:
        """The first time that a tunnel carries traffic, cut each of its links in turn, and kill the switches between.

        What is in `down` is back up meanwhile, as just after a repair: a backup may lead over one of those links.
        """
        table, seen = self._plan.active_table(down), self._walk_by_ingress
        phase = f"local repair, with the writes for {describe_down(down, self._plan.network)}"
        fresh = [(k, s, w) for k, walks in found.items() for s, w in walks.items() if seen.get((k, s)) is not w]
        for key, switch, walk in fresh:
            seen.setdefault((key, switch), walk)
            rates = pair_rates(self._plan, key, table, down, switch)
            for tunnel in filter(None, (*rates.reserved_bps, rates.fallback)):
                if (way := self._way(key, tunnel)) not in self._tried:
                    self._tried.add(way)
                    for cut in self._cuts_of(tunnel):
                        self._judge.check(State(cut, down), self._typical[key, switch], scratch := Scenario(()), phase)
                        for fault in scratch.faults:
                            self._scenario(cut).add_fault(fault)

    def _cuts_of(self, name: str) -> Iterator[Down]:
        """Each link of a tunnel, and each next switch that the plan's backup avoids."""
        tunnel = self._plan.tunnels[name]
        for link, following, via in zip(tunnel.links, tunnel.sites[1:], self._plan.vias(name), strict=True):
            yield Down([link])
            if via and following not in via.sites:
                yield self._plan.network.parts_by_switch[following]

    def _way(self, key: PairKey, tunnel: str) -> object:
        return tunnel, self._far_end_by_pair[key]

    def _tunnels_from(self, key: PairKey, switch: str) -> list[str]:
        return [name for name in self._plan.tunnels_of(key) if self._plan.tunnels[name].sites[0] == switch]

    def _try_remaining_shares(self, tried: Collection[Down]) -> None:
        """Some second meters are used only after several failures. Pull a pair's other homes to get there."""
        plan = self._plan

        def meters(key: PairKey, switch: str, down: Down) -> set[tuple[str, float | None]]:
            has_share = switch in entry_shares(plan, key, down)
            return set(second_meters(plan, key, plan.active_table(down), down, switch).items() if has_share else ())

        for switch, keys in self._keys_by_site.items():
            for key in keys:
                states = dict.fromkeys(sharing_states(plan, key, switch))
                seen = {each for down in states if down in tried for each in meters(key, switch, down)}
                for down in states:
                    if not (used := meters(key, switch, down)) <= seen:
                        seen |= used
                        self._settle(down, self._typical[key, switch], "after the writes", (key, switch))

    def _try_remaining_tunnels(self) -> None:
        """Some fallbacks carry traffic only after several failures. Cut a pair's other tunnels to get there."""
        for switch, keys in self._keys_by_site.items():
            for key in keys:
                for name in (tunnels := self._tunnels_from(key, switch)):
                    if self._way(key, name) not in self._tried:
                        down = sparing(self._plan, key, [name], tunnels)
                        self._settle(down, self._typical[key, switch], "after the writes", (key, switch))

    def _edge_probes(self) -> list[Trial]:
        """The boundaries of every match, and packets that belong to no pair."""
        return self._owned([*self._probes.edges(), *self._probes.strangers(self._bundle.manifest.label_by_site())])

    def _owned(self, probes: Iterable[Probe]) -> list[Trial]:
        judged = (probe for probe in probes if self._spares_discovery or not probe.packet.is_neighbour_discovery)
        return [
            Trial(self._probes.owner(p), p, self._probes.slot_bits(p))
            for p in judged
            if not self._probes.concerns_host(p)
        ]

    def _odd_probes(self) -> list[Trial]:
        """Probes for each rule that looks at headers and is no pair's match: packets of every pair, and of none."""
        found: list[Probe] = []
        for site in self._plan.network.switch_by_name.values():
            own = [probe for key in self._keys_by_site[site.name] for probe in self._probes.at(key, site.name)]
            ports = [use.number for use in port_uses(self._plan.network, site)]
            claims = (claim for port in ports for claim in self._probes.claims.get((site.name, port), ()))
            planned = {frozenset(pattern.items()) for pattern, _ in claims}
            is_range = self._ranges_in(own)
            for pattern in self._wan.switches[site.name].patterns():
                if frozenset(pattern.items()) not in planned and not is_range(pattern):
                    family = pattern.get("family", (None,))[0]
                    found += (forced(probe, pattern) for probe in own if family in (None, probe.packet.family))
                    blanks = (Probe(site.name, port, Packet(4, vlan=vlan)) for port in ports for vlan in (0, 4094))
                    found += (corner for blank in blanks for corner in corners(blank, pattern))
        return self._owned(dict.fromkeys(found))

    def _ranges_in(self, probes: Sequence[Probe]) -> Callable[[Pattern], bool]:
        """A test of whether a pattern is some of the slots of one of these probes' matches, which are tried anyway."""
        wholes: dict[tuple[SlotBits, int], set[object]] = defaultdict(set)
        for probe in probes:
            if bits := self._probes.slot_bits_by_probe.get(probe):
                pattern = self._probes.pattern_by_probe[probe]
                headers = frozenset(each for each in pattern.items() if each[0] not in ("port", "vlan"))
                wholes[bits, pattern[bits.field][1]].add(headers)

        def is_range(pattern: Pattern) -> bool:
            for (bits, prefix), known in wholes.items():
                value, mask = pattern.get(bits.field, (0, 0))
                widened = {**pattern, bits.field: (value & prefix, mask & ~bits.mask)}
                if frozenset(widened.items()) in known:
                    return True
            return False

        return is_range
