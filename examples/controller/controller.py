"""A small controller that embeds wanloom: it takes requests for bandwidth, and keeps the switches in step.

    python controller.py NETWORK INVENTORY FOLDER

Each line of its input is `add ID SOURCE DESTINATION MBPS AVAILABILITY`, `release ID` or `status`. FOLDER keeps the
bundle, so the promises outlive a restart.
"""

import shutil
import sys
from pathlib import Path

import wanloom


class Controller:
    def __init__(self, network: wanloom.Network, folder: Path) -> None:
        self.network, self.live, self.next = network, folder / "live", folder / "next"
        if not self.live.exists():
            wanloom.compile_bundle(wanloom.plan(network, []), self.live)
        self.planner = self.planner_for_the_switches()

    def planner_for_the_switches(self) -> wanloom.Planner:
        # Scratch leaves room on every link, so that any change can be made without congestion.
        return wanloom.Planner(self.network, previous=wanloom.read_plan(self.live / "plan.json"), scratch=0.1)

    def answer(self, agent: wanloom.Agent, words: list[str]) -> str:
        match words:
            case ["add", name, source, destination, mbps, availability]:
                pair = wanloom.Pair(src=source, dst=destination, bandwidth_bps=float(mbps) * 1e6)
                demand = wanloom.Demand(id=name, required_availability=float(availability), pairs=(pair,))
                if not (decision := self.planner.admit(demand)).admitted:
                    return f"refused {name}: {decision.reason}"
                self.install(agent)
                return f"admitted {name}, at {decision.availability:.6f}"
            case ["release", name]:
                self.planner.release(name)
                self.install(agent)
                return f"released {name}"
            case ["status"]:
                status = agent.status()
                return f"links {dict(status.links)}, packets { {pair.demand: pair.packets for pair in status.pairs} }"
        return "say add ID SOURCE DESTINATION MBPS AVAILABILITY, release ID or status"

    def install(self, agent: wanloom.Agent) -> None:
        """A promise counts only once the switches have it."""
        try:
            wanloom.compile_bundle(self.planner.plan(), self.next, previous=self.live)
            agent.move_to(self.next)
        except wanloom.WanloomError:
            self.planner = self.planner_for_the_switches()
            if not agent.is_watching:
                agent.move_to(self.live)
            raise
        shutil.rmtree(self.live)
        self.next.rename(self.live)


def main(network: str, inventory: str, folder: str) -> None:
    def show(event: wanloom.Event) -> None:
        print(f"[{event.kind}] {event.message}", file=sys.stderr)

    controller = Controller(wanloom.read_network(network), Path(folder))
    with wanloom.Agent(controller.live, inventory, on_event=show, confirm_assigned=True) as agent:
        for line in sys.stdin:
            try:
                print(controller.answer(agent, line.split()), flush=True)
            except (wanloom.WanloomError, ValueError) as error:
                print(f"failed: {error}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) == 4 else sys.exit(__doc__)
