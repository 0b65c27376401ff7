"""Labels. Each is local to a switch, and stands for the rest of a walk with its backups."""

from collections import defaultdict

from wanloom.compiler.program import Delivery, Exit, Swap
from wanloom.errors import CheckError, quote
from wanloom.model.network import Attachment, Tunnel
from wanloom.model.plan import Plan


class Labels:
    """Gives labels out from the end of a walk backwards, so walks with the same remainder meet in the same ones."""

    def __init__(self, plan: Plan, label_range: tuple[int, int]) -> None:
        self.swaps: dict[str, list[Swap]] = defaultdict(list)
        self.deliveries: dict[str, list[Delivery]] = defaultdict(list)
        self.arrival_ports: dict[str, set[int]] = defaultdict(set)
        self._plan = plan
        self._first, self._last = label_range
        self._label_by_meaning: dict[str, dict[object, int]] = defaultdict(dict)
        self._ends_by_hop = {
            (site, link.name): (port, link.far_end(site), link.port_at(link.far_end(site)).number)
            for (site, port), link in plan.network.link_by_port.items()
        }
        self._exit_by_detour: dict[tuple[int, str, int], Exit] = {}

    def of_tunnel(self, name: str, attachment: Attachment, family: int) -> int:
        """The label, on the tunnel's first switch, that leads through it to `attachment`."""
        tunnel = self._plan.tunnels[name]
        label = self._delivery(tunnel.sites[-1], attachment, family)
        for site, link in zip(tunnel.sites[-2::-1], tunnel.links[::-1], strict=True):
            via = self._plan.backup(name, site, link)
            backup = self._detour(via, attachment, family) if via else None
            label = self._swap(site, self._exit(site, link, label), backup)
        return label

    def _detour(self, via: Tunnel, attachment: Attachment, family: int) -> Exit:
        """A backup has no backups, so nothing can loop."""
        if (key := (id(via), attachment.name, family)) not in self._exit_by_detour:
            label = self._delivery(via.sites[-1], attachment, family)
            for site, link in reversed(via.hops[1:]):
                label = self._swap(site, self._exit(site, link, label), None)
            self._exit_by_detour[key] = self._exit(via.sites[0], via.links[0], label)
        return self._exit_by_detour[key]

    def _exit(self, site: str, link: str, label: int) -> Exit:
        port, far_end, far_port = self._ends_by_hop[site, link]
        self.arrival_ports[far_end].add(far_port)
        return Exit(port, label)

    def _swap(self, site: str, way_out: Exit, backup: Exit | None) -> int:
        label, is_new = self._label(site, (way_out, backup))
        if is_new:
            self.swaps[site].append(Swap(label, way_out, backup))
        return label

    def _delivery(self, site: str, attachment: Attachment, family: int) -> int:
        label, is_new = self._label(site, (attachment.name, family))
        if is_new:
            self.deliveries[site].append(Delivery(label, family, attachment))
        return label

    def _label(self, site: str, meaning: object) -> tuple[int, bool]:
        given = self._label_by_meaning[site]
        if meaning in given:
            return given[meaning], False
        given[meaning] = label = self._first + len(given)
        if label > self._last:
            raise CheckError(
                f"site {quote(site)} needs more labels than {self._first}-{self._last} holds; widen --labels"
            )
        return label, True
