"""`trace`: where a packet goes, by a bundle's own rules or by those that live switches hold."""

import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from wanloom.bmv2_testbed.model.verifier import model_wan, model_wan_holding
from wanloom.bmv2_testbed.model.wan import ModelWan
from wanloom.bmv2_testbed.probes import Probes
from wanloom.bmv2_testbed.tracing import TracedPath, parse_packet, probe_of, traced_paths
from wanloom.compiler.bundle import Bundle, Rules, read_bundle
from wanloom.errors import InputError, Problem, listed, quote
from wanloom.garbage import collection_paused
from wanloom.model.checks.problems import unknown
from wanloom.model.completion.precedence import UNCLAIMED
from wanloom.model.network import Network
from wanloom.model.sites import Home


@dataclass(frozen=True)
class Trace:
    """A packet's `paths`, and the `demand` and `pair` that the plan gives it to, if any.

    `packet` has all its fields, with stand-ins for those that were left out. `down` names what was down.
    """

    packet: str
    demand: str | None
    pair: int | None
    down: tuple[str, ...]
    paths: tuple[TracedPath, ...]
    notes: tuple[str, ...] = ()

    @property
    def is_delivered(self) -> bool:
        return not any(path.dropped for path in self.paths)


@collection_paused()
def trace(
    folder: str | Path,
    site: str,
    packet: str,
    *,
    down: Iterable[str] = (),
    attachment: str | None = None,
    target: str | None = None,
    inventory: str | Path | None = None,
) -> Trace:
    """Follow a packet, such as "dst=10.9.1.1 proto=tcp dport=443", that enters at a site or at one of its switches.

    It goes through the bundle's files for `target`, after the writes for what is `down`. With an `inventory`, it goes
    through the rules that its switches hold now, with their links as they are. No packet is sent, and nothing written.
    """
    fields, bundle = parse_packet(packet), read_bundle(Path(folder))
    bundle.require_sound_plan()
    plan, parts = bundle.plan, bundle.known_links([down] if isinstance(down, str) else down)
    homes_in = _entry_homes(plan.network, unicodedata.normalize("NFC", site), attachment)
    if inventory and (parts or target):
        raise InputError(Problem("bad-value", "an inventory's switches tell their own target and what is down"))
    if inventory:
        wan, parts = _as_the_switches_are(bundle, Path(inventory))
    else:
        wan = model_wan(bundle, target := target or bundle.manifest.targets[0])
        wan.apply(Rules(bundle, target).direct(parts) if parts else {})
    wan.set_down(parts)
    probes = [probe_of(fields, home) for home in homes_in.entering(parts)]
    encap = bundle.manifest.settings.encap
    paths = [path for probe in probes for path in traced_paths(wan, plan.network, encap, probe, 1 / len(probes))]
    key = Probes(plan, bundle.manifest.settings).owner(probes[0])
    key = None if key and UNCLAIMED in plan.pair_by_key[key].assigned else key
    passed = dict.fromkeys(switch for path in paths for switch in path.sites)
    notes = (f"{plan.network.describe_switch(name)}: {fault}" for name in passed for fault in wan.switches[name].faults)
    demand, pair = key or (None, None)
    return Trace(str(probes[0].packet), demand, pair, tuple(plan.network.names_of(parts)), tuple(paths), tuple(notes))


@dataclass(frozen=True)
class _Entry:
    """An attachment of a site, and the one switch at which packets are to enter, if that was named."""

    network: Network
    site: str
    attachment: str
    switch: str | None

    def entering(self, down: frozenset[str]) -> list[Home]:
        homes = self.network.homes(self.site, self.attachment)
        switches = [self.switch] if self.switch else homes.entering(down) or list(homes.by_switch)[:1]
        return [homes.by_switch[name] for name in switches]


def _entry_homes(network: Network, name: str, attachment: str | None) -> _Entry:
    if not (site := network.site_by_name.get(name) or network.site_by_switch.get(name)):
        known = {*network.site_by_name, *network.switch_by_name}
        raise InputError(unknown("site or switch", name, known, "the packet enters at", ()))
    switch = None if name == site.name else name
    names = list(network.homes_by_switch[switch]) if switch else [each.name for each in site.all_attachments]
    chosen = [each for each in names if attachment is None or each == unicodedata.normalize("NFC", attachment)]
    if len(chosen) != 1:
        mend = f"give --attachment {listed(list(map(quote, names)), 'or')}" if names else "no packet enters there"
        cause = "several attachments" if chosen else f"no attachment{f' {quote(attachment)}' if attachment else ''}"
        raise InputError(Problem("bad-value", f"{quote(name)} has {cause}; {mend}"))
    return _Entry(network, site.name, chosen[0], switch)


def _as_the_switches_are(bundle: Bundle, path: Path) -> tuple[ModelWan, frozenset[str]]:
    """A model of the rules that an inventory's switches hold, and the links and homes that are down."""
    from wanloom.runtime.brokers.remote.fleet import BrokerFleet
    from wanloom.runtime.switches.deployment import Deployment
    from wanloom.runtime.switches.fleet import Fleet
    from wanloom.runtime.switches.inventory_file import read_inventory
    from wanloom.runtime.updating.survey import survey

    inventory = read_inventory(path)
    deployment = Deployment(bundle, inventory)
    with (BrokerFleet if inventory.has_brokers else Fleet)(inventory, may_write=False) as fleet:
        fleet.enlist(deployment)
        for switch in fleet.switches.values():
            switch.has_had_rules = True
        fleet.leave_out(survey(fleet, [deployment], frozenset(), frozenset()), frozenset(), [deployment])
        held = {site: list(fleet.switches[site].rules.values()) for site in deployment.sites}
        return model_wan_holding(bundle, deployment.target_by_site, held), fleet.down(deployment)
