// Where traffic goes in a state. This is model/rates.py again, and a test holds the two together.

const WHOLE = 1 - 1e-6;

// For each pair, its reserved flows as [tunnel, bps], and what is left for its first live fallback.
function ratesIn(plan, down) {
  const table = plan.tables.find(([links]) => links.every((link) => down.has(link)));
  const changed = new Map(table ? table[1].map((pair, index) => [pair, table[2][index]]) : []);
  const isAlive = (tunnel) => !plan.tunnels[tunnel].some((hop) => down.has(hop >> 1));
  return plan.pairs.map(([demand, bandwidth, normal, fallbacks], pair) => {
    const live = plan.reservations[changed.get(pair) ?? normal].filter(([tunnel]) => isAlive(tunnel));
    const total = live.reduce((sum, [, bps]) => sum + bps, 0);
    if (total < bandwidth * WHOLE) {
      return { demand, flows: live, left: bandwidth - total, fallback: fallbacks.find(isAlive) };
    }
    return { demand, flows: live.map(([tunnel, bps]) => [tunnel, Math.min(bps, (bandwidth * bps) / total)]), left: 0 };
  });
}

// `reserved` and `unreserved` are by hop. `fates` has the demands that are "short", or "moved" from `normal`.
function trafficIn(plan, down, normal) {
  const rates = ratesIn(plan, down);
  const [reserved, unreserved] = [0, 1].map(() => new Float64Array(2 * plan.links.length));
  const traffic = { rates, reserved, unreserved, fates: new Map(), unreservedBps: 0, droppedBps: 0 };
  const add = (load, tunnel, bps) => plan.tunnels[tunnel].forEach((hop) => (load[hop] += bps));
  rates.forEach(({ demand, flows, left, fallback }, pair) => {
    for (const [tunnel, bps] of flows) add(reserved, tunnel, bps);
    if (left) {
      traffic.fates.set(demand, "short");
      traffic[fallback === undefined ? "droppedBps" : "unreservedBps"] += left;
      if (fallback !== undefined) add(unreserved, fallback, left);
    } else if (normal && !traffic.fates.has(demand) && !areAlike(flows, normal.rates[pair].flows)) {
      traffic.fates.set(demand, "moved");
    }
  });
  return traffic;
}

function areAlike(flows, others) {
  const isIn = ([tunnel, bps]) => others.some(([other, rate]) => other === tunnel && Math.abs(rate - bps) < 1);
  return flows.length === others.length && flows.every(isIn);
}

function bandwidth(bps) {
  const rounded = Number(bps.toPrecision(3));
  const [prefix, size] = [["T", 1e12], ["G", 1e9], ["M", 1e6], ["k", 1e3]].find(([, least]) => rounded >= least) ?? ["", 1];
  return `${Number((rounded / size).toPrecision(3))} ${prefix}bps`;
}
