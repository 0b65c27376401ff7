"""Model switches, wired as the plan's network."""

from collections.abc import Iterator, Mapping
from typing import Any, Final, NamedTuple

from wanloom.bmv2_testbed.model.switch import DROPPED, EVERY_SLOT, TO_OPERATOR, ModelSwitch, Output
from wanloom.bmv2_testbed.oracle import MeterUse, PacketPath, Step
from wanloom.bmv2_testbed.packets import Packet
from wanloom.bmv2_testbed.probes import Probe, SlotBits
from wanloom.compiler.bundle import Round
from wanloom.model.network import Hop, Network
from wanloom.p4src.wire import LABEL_TTL

_Arrival = tuple[str, int, int, tuple[Step, ...], Packet, tuple[MeterUse, ...]]
"""Flows that come to a switch: it and its port, their slots, their steps so far, their packet and their meters."""
_NO_PORTS: Final = frozenset[int]()


class Journey(NamedTuple):
    """The path and outcome of the flows in `slots`. `packet` is as it was last seen, and `cause` explains a drop.

    `queue` is the one in which it left the WAN.
    """

    slots: int
    path: PacketPath
    packet: Packet
    meters: tuple[MeterUse, ...]
    cause: str = ""
    to_operator: bool = False
    queue: int = 0


class _Visit:
    """What one switch did with a packet, and which of the ports and homes that it sent it to were down."""

    def __init__(self, site: "_Site", port: int, packet: Packet, slot_bits: SlotBits | None) -> None:
        self._site = site
        self._port = port
        self._packet = packet
        self._slot_bits = slot_bits
        self._down_ports = site.down_ports
        self._down_homes = site.down_homes
        self._switch: object = (switch := site.switch)
        self.outputs = switch.process(port, packet, site.down_ports, slot_bits)
        self._runs = runs = switch.runs
        self._run = runs.last if runs and runs.last and runs.last.outputs is self.outputs else None

    def would_repeat(self) -> bool:
        site, runs, run = self._site, self._runs, self._run
        is_known = runs is not None and run is not None and site.has(self._switch) and runs.holds(run, site.down_ports)
        if (
            not is_known
            and site.switch.process(self._port, self._packet, site.down_ports, self._slot_bits) != self.outputs
        ):
            return False
        if site.down_homes is not self._down_homes and site.down_homes != self._down_homes:
            return False
        return site.down_ports is self._down_ports or all(
            (each.port in site.down_ports) == (each.port in self._down_ports) for each in self.outputs
        )


class Walk:
    """All journeys of a probe's slots. While every switch on the way does as it did, a probe gets the same walk."""

    def __init__(self) -> None:
        self.journeys: list[Journey] = []
        self.visits: list[_Visit] = []
        self.found_right_by: object = None
        """For the verifier: the expectation that this has met."""


class _Site:
    """A switch with its wiring, and the ports and the homes, by port and VLAN, that are down there."""

    def __init__(self, name: str, switches: dict[str, Any], home_ports: set[int]) -> None:
        self.name = name
        self._switches = switches
        self.home_ports = home_ports
        self.far_ends: dict[int, tuple[Hop, str, int]] = {}
        self.down_ports = _NO_PORTS
        self.down_homes: tuple[tuple[int, int], ...] = ()

    @property
    def switch(self) -> ModelSwitch:
        switch: ModelSwitch = self._switches[self.name]
        return switch

    def has(self, switch: object) -> bool:
        return self._switches[self.name] is switch


class ModelWan:
    """A WAN of model switches, which follows a packet from hop to hop."""

    def __init__(self, network: Network, switches: Mapping[str, ModelSwitch], encap: str) -> None:
        self._encap = encap
        self.switches = dict(switches)
        """Any of them may be replaced by another."""
        self._network = network
        self._sites = {
            name: _Site(name, self.switches, {home.port_number for home in network.homes_by_switch[name].values()})
            for name in switches
        }
        for (site, port), link in network.link_by_port.items():
            far_end = link.far_end(site)
            self._sites[site].far_ends[port] = Hop(site, link.name), far_end, link.port_at(far_end).number
        self._ends_by_link = {k.name: [(end, k.port_at(end).number) for end in (k.a, k.b)] for k in network.links}
        self._hit: list[_Site] = []
        self._steps: dict[tuple[Hop, int | None], Step] = {}
        self._walks_by_probe: dict[object, list[Walk]] = {}

    def set_down(self, down: frozenset[str]) -> None:
        """Take these links and homes down, and all others up. Homes that share a port fail each by itself."""
        for site in self._hit:
            site.down_ports, site.down_homes = _NO_PORTS, ()
        self._hit = []
        for name in sorted(down):
            if home := self._network.home_by_name.get(name):
                self._hit.append(site := self._sites[home.switch])
                site.down_homes += ((home.port_number, home.vlan or 0),)
            for end, port in self._ends_by_link.get(name) or []:
                self._hit.append(site := self._sites[end])
                site.down_ports |= {port}

    def apply(self, writes: Round) -> None:
        for site, lines in writes.items():
            self.switches[site].apply(lines)

    def can_enter(self, probe: Probe) -> bool:
        down_homes = self._sites[probe.site].down_homes
        return not down_homes or (probe.port, probe.packet.vlan) not in down_homes

    def send(self, probe: Probe, slot_bits: SlotBits | None = None) -> Iterator[Journey]:
        if not self.can_enter(probe):
            return iter([Journey(EVERY_SLOT, PacketPath((), None), probe.packet, (), "its home is down")])
        return iter(self.walk(probe, slot_bits).journeys)

    def outputs_along(self, probe: Probe, journey: Journey) -> list[Output]:
        """How each switch on one of a probe's journeys sends it on to the next."""
        found, port, packet = list[Output](), probe.port, probe.packet
        for step in journey.path.steps:
            site = self._sites[step.hop.site]
            outputs = site.switch.process(port, packet, site.down_ports)
            found.append([each for each in outputs if each.slots & journey.slots].pop())
            port, packet = site.far_ends[found[-1].port][2], found[-1].packet
        return found

    def walk(self, probe: Probe, slot_bits: SlotBits | None) -> Walk:
        """The walk of a probe that can enter. Its first is remembered, which is of the normal state, and its latest."""
        key: object = (probe, slot_bits)
        walks = self._walks_by_probe.setdefault(key, [])
        for walk in walks:
            if all(visit.would_repeat() for visit in walk.visits):
                return walk
        walks[1:] = [found := self._follow(probe, slot_bits)]
        return found

    def _follow(self, probe: Probe, slot_bits: SlotBits | None) -> Walk:
        walk = Walk()
        pending: list[_Arrival] = [(probe.site, probe.port, EVERY_SLOT, (), probe.packet, ())]
        while pending:
            name, in_port, arrived, steps, packet, passed = pending.pop()
            walk.visits.append(
                visit := _Visit(site := self._sites[name], in_port, packet, None if steps else slot_bits)
            )
            for output in visit.outputs:
                if not (slots := arrived & output.slots):
                    continue
                port, meters, queue = output.port, passed + output.meters, output.packet.queue(self._encap)
                if (cause := _cause_of_loss(site, output, queue)) is not None:
                    lost = Journey(slots, PacketPath(steps, None), output.packet, meters, cause, port == TO_OPERATOR)
                    walk.journeys.append(lost)
                elif port in site.home_ports:
                    path = PacketPath(steps, (name, port))
                    walk.journeys.append(Journey(slots, path, output.packet, meters, "", False, output.queue))
                elif len(steps) <= LABEL_TTL:
                    hop, far_site, far_port = site.far_ends[port]
                    if (step := self._steps.get((hop, queue))) is None:
                        step = self._steps[hop, queue] = Step(hop, queue)
                    pending.append((far_site, far_port, slots, (*steps, step), output.packet, meters))
                else:
                    walk.journeys.append(Journey(slots, PacketPath(steps, None), output.packet, meters))
        return walk


def _cause_of_loss(site: _Site, output: Output, queue: int | None) -> str | None:
    """Why a switch's output reaches neither a home nor the next switch, or None if it does."""
    port = output.port
    if port == DROPPED:
        return output.cause
    if port == TO_OPERATOR:
        return "no rule of wanloom's takes it"
    if port in site.home_ports:
        return f"the home on port {port} is down" if (port, output.packet.vlan) in site.down_homes else None
    if port not in site.far_ends:
        return f"there is no port {port}"
    if port in site.down_ports:
        return f"port {port} is down"
    return None if queue is None or queue == output.queue else f"it has class bits {queue} in queue {output.queue}"
