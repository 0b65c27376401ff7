"""What a plan means, done slowly and obviously on its JSON. It shares no code with wanloom."""

import itertools
import math
from collections import Counter


def states(plan):
    """Every set of links that can be down, with its probability."""
    network = plan["network"]
    risks = [([link["name"]], link["failure_probability"]) for link in network["links"]]
    risks += [(group["links"], group["failure_probability"]) for group in network.get("risk_groups", [])]
    found = Counter()
    for failed in itertools.product([False, True], repeat=len(risks)):
        down = frozenset(name for (names, _), fails in zip(risks, failed, strict=True) if fails for name in names)
        found[down] += math.prod(p if fails else 1 - p for (_, p), fails in zip(risks, failed, strict=True))
    return found


def is_alive(plan, tunnel, down):
    return not any(name in down for name in plan["tunnels"][tunnel]["links"])


def live_reservations(plan, demand, index, down):
    reserved = demand["pairs"][index]["reserved_bps"]
    table = next((table for table in plan["failover"] if set(table["down"]) <= down), {"changes": []})
    for change in table["changes"]:
        if (change["demand"], change["pair"]) == (demand["id"], index):
            reserved = change["reserved_bps"]
    return {tunnel: bps for tunnel, bps in reserved.items() if is_alive(plan, tunnel, down)}


def is_served(plan, demand, down):
    pairs = enumerate(demand["pairs"])
    return all(sum(live_reservations(plan, demand, i, down).values()) >= pair["bandwidth_bps"] for i, pair in pairs)


def availabilities(plan):
    every = states(plan).items()
    return {
        d["id"]: math.fsum(p for down, p in every if is_served(plan, d, down)) for d in plan["demands"] if d["admitted"]
    }


def overloaded(plan, down):
    load = Counter()
    for demand in plan["demands"]:
        for index in range(len(demand["pairs"])):
            for name, bps in live_reservations(plan, demand, index, down).items():
                for hop in zip(plan["tunnels"][name]["sites"], plan["tunnels"][name]["links"], strict=False):
                    load[hop] += bps
    return [hop for hop, bps in load.items() if bps > capacity(plan, *hop)]


def capacity(plan, site, name):
    link = next(link for link in plan["network"]["links"] if link["name"] == name)
    return link["capacity_bps"] if site == link["a"] else link.get("reverse_capacity_bps", link["capacity_bps"])


def shares(plan, demand, index, down):
    """A pair's traffic by (links, whether reserved). What is dropped is left out."""
    pair, live = demand["pairs"][index], live_reservations(plan, demand, index, down)
    total = max(sum(live.values()), pair["bandwidth_bps"])
    found = Counter()
    for tunnel, bps in live.items():
        found[tuple(plan["tunnels"][tunnel]["links"]), True] += bps / total
    for tunnel in [tunnel for tunnel in pair["fallback"] if is_alive(plan, tunnel, down)][:1]:
        found[tuple(plan["tunnels"][tunnel]["links"]), False] += 1 - sum(live.values()) / total
    return found


def simple_paths(plan, src, dst, without=()):
    """Every path as a list of links, over directions that have capacity."""
    if src == dst:
        yield []
        return
    for link in plan["network"]["links"]:
        far = {link["a"]: link["b"], link["b"]: link["a"]}.get(src)
        if far and far not in without and link["name"] not in without and capacity(plan, src, link["name"]):
            yield from ([link, *rest] for rest in simple_paths(plan, far, dst, (*without, src)))
