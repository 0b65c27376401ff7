"""Certificates of plans too large to enumerate, by importance sampling. It shares no code with wanloom."""

import numpy as np

SIGMAS = 5
FORCED = 0.15  # How often a risk is made to fail, among those of one tunnel.


def disagreements(plan, names, samples):
    """(id, certificate, estimate) wherever the estimate is too far from the certificate to be chance."""
    for demand in (each for each in plan["demands"] if each["id"] in names):
        loss, error = estimated_loss(plan, demand, samples)
        if abs(1 - demand["availability"] - loss) > SIGMAS * error + 1e-13:
            yield demand["id"], demand["availability"], 1 - loss


def estimated_loss(plan, demand, samples):
    """The probability that the demand is not served, and the standard error of that.

    The risks of its own tunnels, and of the tables that change it, fail more often than they really do.
    """
    network, chance = plan["network"], np.random.default_rng(0)
    column = {link["name"]: number for number, link in enumerate(network["links"])}
    risks = [([link["name"]], link["failure_probability"]) for link in network["links"]]
    risks += [(group["links"], group["failure_probability"]) for group in network.get("risk_groups", [])]
    by_table = [{0: pair["reserved_bps"]} for pair in demand["pairs"]]
    for number, table in enumerate(plan["failover"], 1):
        for change in (each for each in table["changes"] if each["demand"] == demand["id"]):
            by_table[change["pair"]][number] = change["reserved_bps"]
    true = np.array([probability for _, probability in risks])
    tilted = true.copy()
    link_sets = [plan["tunnels"][name]["links"] for own in by_table for name in own[0]]
    others = {
        link for own in by_table for each in own.values() for name in each for link in plan["tunnels"][name]["links"]
    }
    link_sets += [
        others,
        {link for own in by_table for number in own if number for link in plan["failover"][number - 1]["down"]},
    ]
    for links in link_sets:
        hit = [number for number, (own, p) in enumerate(risks) if p and not set(own).isdisjoint(links)]
        tilted[hit] = np.maximum(
            tilted[hit], np.minimum(0.5, 0.5 * true[hit] / true[hit].sum() + FORCED / max(len(hit), 1))
        )
    failed = chance.random((len(risks), samples), dtype=np.float32) < tilted[:, None]
    changed = np.flatnonzero(tilted != true)
    ratios = np.where(
        failed[changed],
        (true / np.maximum(tilted, 1e-300))[changed, None],
        ((1 - true[changed]) / (1 - tilted[changed]))[:, None],
    )
    down = failed[: len(column)].copy()
    for number, (links, _) in enumerate(risks[len(column) :], len(column)):
        down[[column[name] for name in links]] |= failed[number]
    active = np.zeros(samples, dtype=int)
    for number, table in reversed(list(enumerate(plan["failover"], 1))):
        active[down[[column[name] for name in table["down"]]].all(0)] = number
    short = np.zeros(samples, dtype=bool)
    for pair, own in zip(demand["pairs"], by_table, strict=True):
        carried = np.zeros(samples)
        for number, reserved in own.items():
            states = np.flatnonzero(active == number) if number else np.arange(samples)
            alive = (
                ~down[np.ix_([column[k] for k in plan["tunnels"][name]["links"]], states)].any(0) for name in reserved
            )
            carried[states] = sum(bps * is_alive for bps, is_alive in zip(reserved.values(), alive, strict=True))
        short |= carried < pair["bandwidth_bps"]
    weights = ratios.prod(0) * short
    return weights.mean(), weights.std() / np.sqrt(samples)
