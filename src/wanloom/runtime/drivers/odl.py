"""A switch behind OpenDaylight. Only its operational data says what the switch really holds."""

from collections.abc import Collection, Iterator
from typing import Any

from wanloom.compiler.controllers.odl import MODULE, READERS, node_path
from wanloom.compiler.ovs.rules import OpenFlowRule
from wanloom.runtime.drivers import Count, Identity
from wanloom.runtime.drivers.rest import Port, RestDriver


class OdlDriver(RestDriver):
    poll_s: float | None = 1

    def _node(self) -> Any:
        return self.get(f"{node_path(self.dpid)}?content=nonconfig")["opendaylight-inventory:node"][0]

    def identity(self) -> Identity:
        with self.understanding():
            features = self._node().get("opendaylight-meter-statistics:meter-features", {})
            return Identity(self.dpid, self.name_by_port(), features.get("max_meter"))

    def ports(self) -> dict[int, Port]:
        ports = {}
        for connector in self._node().get("node-connector", []):
            if (number := connector["id"].rpartition(":")[2]).isdecimal():
                ports[int(number)] = Port(connector[f"{MODULE}:name"], connector[f"{MODULE}:state"]["live"])
        return ports

    def rules(self, kind: str) -> Iterator[OpenFlowRule]:
        node, key = self._node(), f"{MODULE}:{kind[:-1]}"
        flows = (flow for table in node.get(f"{MODULE}:table", []) for flow in table.get("flow", []))
        return map(READERS[key], flows if kind == "flows" else node.get(key, []))

    def counts(self, meters: Collection[int]) -> dict[int, Count]:
        with self.understanding():
            own = (each for each in self._node().get(f"{MODULE}:meter", []) if each["meter-id"] in meters)
            found = ((each["meter-id"], each.get("opendaylight-meter-statistics:meter-statistics", {})) for each in own)
            return {
                n: Count(int(each.get("packet-in-count", 0)), int(each.get("byte-in-count", 0))) for n, each in found
            }
