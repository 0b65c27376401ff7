"""The assignment of labels. Each is local to a switch, and stands for the rest of a walk with its backups."""

from collections.abc import Hashable, Mapping, Sequence

from wanloom.compiler.numbering import Numbers
from wanloom.compiler.program import Delivery, Exit, Swap
from wanloom.compiler.settings import Settings
from wanloom.errors import CheckError, quote
from wanloom.model.network import Tunnel
from wanloom.model.plan import Plan
from wanloom.p4src.wire import LABELS_BY_ENCAP


class _Switch:
    """The labels that one switch has given out, with what they stand for and the ports by which they come."""

    def __init__(self, name: str, numbers: Numbers) -> None:
        self.name = name
        self.numbers = numbers
        self.swaps: list[Swap] = []
        self.deliveries: list[Delivery] = []
        self.arrivals: set[tuple[int, int]] = set()
        self.wires: dict[str, _Wire] = {}
        self.label_by_exits: dict[tuple[int, int, int, int], int] = {}


class _Wire:
    """A link as one of its switches sees it."""

    def __init__(self, port: int, far_end: _Switch, far_port: int) -> None:
        self.port = port
        self.far_end = far_end
        self.far_port = far_port


class Labels:
    """The labels of all switches, with the swaps and deliveries that they stand for.

    It gives them out from the end of a walk backwards, so walks with the same remainder meet in the same ones.
    """

    def __init__(self, plan: Plan, settings: Settings, numbers_by_site: Mapping[str, Numbers]) -> None:
        self.switches = {name: _Switch(name, numbers) for name, numbers in numbers_by_site.items()}
        self._plan = plan
        self._settings = settings
        for (site, port), link in plan.network.link_by_port.items():
            far_end = link.far_end(site)
            self.switches[site].wires[link.name] = _Wire(port, self.switches[far_end], link.port_at(far_end).number)
        self._exit_by_via: dict[tuple[str, int], dict[int, Exit]] = {}

    def of_tunnel(self, name: str, attachment: str, family: int) -> int:
        """The label, on the tunnel's first switch, that leads through it to `attachment`."""
        family = family if self._settings.encap == "mpls" else 0
        return self._of_walk(self._plan.tunnels[name], self._plan.vias(name), 0, attachment, family)

    def _of_walk(self, walk: Tunnel, vias: Sequence[Tunnel | None], first: int, attachment: str, family: int) -> int:
        """The label that leads from a walk's hop `first` to its end, with these backups."""
        sites, links, exit_by_via = walk.sites, walk.links, self._exit_by_via.setdefault((attachment, family), {})
        label = self._delivery(self.switches[sites[-1]], attachment, family)
        for index in range(len(links) - 1, first - 1, -1):
            backup = None
            if vias and (via := vias[index]) is not None and (backup := exit_by_via.get(id(via))) is None:
                # A backup has no backups, so nothing can loop.
                onward = self._of_walk(via, (), 1, attachment, family)
                backup = exit_by_via[id(via)] = self._exit(self.switches[via.sites[0]].wires[via.links[0]], onward)
            switch = self.switches[sites[index]]
            label = self._swap(switch, switch.wires[links[index]], label, backup)
        return label

    def _exit(self, wire: _Wire, label: int) -> Exit:
        wire.far_end.arrivals.add((wire.far_port, label))
        return Exit(wire.port, label)

    def _swap(self, switch: _Switch, wire: _Wire, onward: int, backup: Exit | None) -> int:
        key = (wire.port, onward, backup.port, backup.label) if backup else (wire.port, onward, -1, -1)
        if (label := switch.label_by_exits.get(key)) is None:
            way_out = self._exit(wire, onward)
            label = switch.label_by_exits[key] = self._label(switch, (way_out, backup))
            switch.swaps.append(Swap(label, way_out, backup))
        return label

    def _delivery(self, switch: _Switch, attachment: str, family: int) -> int:
        if (label := switch.numbers.given.get((attachment, family))) is None:
            label = self._label(switch, (attachment, family))
            home = self._plan.network.homes_by_switch[switch.name][attachment]
            switch.deliveries.append(Delivery(label, family, attachment, home))
        return label

    def _label(self, switch: _Switch, meaning: Hashable) -> int:
        first, last = self._settings.labels
        if not first <= (label := switch.numbers.of(meaning)) <= last:
            encap = self._settings.encap
            is_all = (first, last) == LABELS_BY_ENCAP[encap] and encap != "mpls"
            mend = f"that is all that --encap {encap} has room for, so use mpls" if is_all else "widen --labels"
            beside = ", beside those of the earlier bundle" if switch.numbers.earlier else ""
            raise CheckError(f"site {quote(switch.name)} needs more labels than {first}-{last} holds{beside}; {mend}")
        return label
