"""The scheme `bate`: admit with a certificate, schedule for the least bandwidth, and precompute recovery."""

from collections.abc import Sequence

from wanloom.model.availability import Certifier
from wanloom.model.demand import Demand
from wanloom.model.network import Network
from wanloom.model.plan import PairKey, Plan
from wanloom.model.quantities import format_availability
from wanloom.planner.admission import Admitted, admit, explain_rejections
from wanloom.planner.assembly import Table, assemble
from wanloom.planner.ledger import Ledger
from wanloom.planner.options import Options
from wanloom.planner.recovery import recover
from wanloom.planner.scheduling import schedule
from wanloom.planner.search import Search
from wanloom.planner.topology import Topology
from wanloom.planner.tunnels import Candidates
from wanloom.progress import Progress, track


def plan_bate(network: Network, demands: Sequence[Demand], options: Options, progress: Progress) -> Plan:
    topology = Topology(network)
    down_by_table = [frozenset[str](), *(_table_order(topology) if options.recovery != "none" else ())]
    ledger = Ledger(topology, down_by_table, topology.capacity_bps)
    search = Search(ledger, Candidates(topology), Certifier(topology.risks, down_by_table))
    admitted: Admitted = {}
    admit(search, demands, admitted, "Admitting", progress)
    schedule(search, demands, admitted, progress)
    admit(search, demands, admitted, "Filling the room that scheduling freed", progress)
    reasons = explain_rejections(search, demands, admitted, progress)
    while True:
        normal = {PairKey(name, i): each.normal for name, own in admitted.items() for i, each in enumerate(own)}
        plan = assemble(topology, demands, normal, _tables(ledger, demands, admitted, progress), reasons)
        # Recovery only adds to a promise. But where a certificate is a bound, the final plan's can be a looser one.
        unproven = [d for d in plan.demands if d.admitted and d.availability < d.required_availability]
        if not unproven:
            return plan
        for demand in unproven:
            ledger.release(admitted.pop(demand.id))
            reasons[demand.id] = f"only {format_availability(demand.availability)} could be proven; use fewer pairs"


def _table_order(topology: Topology) -> list[frozenset[str]]:
    """Least reliable first. A table is masked by those before it, and the likeliest failures can least afford that."""
    arcs = sorted(range(0, len(topology.hops), 2), key=lambda arc: -topology.unreliability[arc])
    return [frozenset([topology.hops[arc].link]) for arc in arcs]


def _tables(ledger: Ledger, demands: Sequence[Demand], admitted: Admitted, progress: Progress) -> list[Table]:
    touched: list[list[Demand]] = [[] for _ in ledger.down_by_table]
    for demand in demands:
        tables: set[int] = set()
        for placement in admitted.get(demand.id, ()):
            tables.update(
                placement.spare_by_table, *((~ledger.alive(r)).nonzero()[0].tolist() for r in placement.normal)
            )
        for table in tables:
            touched[table].append(demand)
    numbers = track(range(1, len(touched)), "Computing failover tables", progress)
    return [(ledger.down_by_table[table], recover(ledger, table, touched[table], admitted)) for table in numbers]
