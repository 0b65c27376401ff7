// What the reader has chosen, and the panel that says what follows from it.

const byId = (id) => document.getElementById(id);
const plan = JSON.parse(byId("plan").textContent);
const normal = trafficIn(plan, new Set());
const withRules = new Set(plan.pairs.map(([demand]) => demand)).size;
const NAMES_SHOWN = 6;
const view = { down: new Set(), traffic: normal, demand: undefined, link: undefined };

const stateKey = (links) => [...links].sort((a, b) => a - b).join(" ");
const downOf = (row) => row.dataset.down.split(" ").filter(Boolean).map(Number);
const triedRows = new Map([...document.querySelectorAll("#tried tbody tr")].map((row) => [stateKey(downOf(row)), row]));
const some = (names) =>
  names.slice(0, NAMES_SHOWN).join(", ") + (names.length > NAMES_SHOWN ? ` and ${(names.length - NAMES_SHOWN).toLocaleString("en")} more` : "");
const siteOf = (hop) => plan.sites[plan.links[hop >> 1][1 + (hop & 1)]][0];
const capacityOf = (hop) => plan.links[hop >> 1][3][hop & 1];

const map = new WanMap(byId("map"), plan, {
  toggle: (link) => fail(view.down.has(link) ? [...view.down].filter((each) => each !== link) : [...view.down, link]),
  hover: (link) => {
    view.link = link;
    drawTip();
  },
});
const controls = Object.fromEntries(["search", "filter", "found", "more"].map((id) => [id, byId(id)]));
const demands = new DemandTable(byId("demands"), controls, (demand) => {
  view.demand = demand === view.demand ? undefined : demand;
  draw();
  if (view.demand !== undefined) byId("what-if").scrollIntoView({ block: "nearest" });
});

function fail(links) {
  view.down = new Set(links);
  view.traffic = trafficIn(plan, view.down, normal);
  draw();
}

function say(text, kind = "") {
  drawn(byId("outcome"), "p", { class: kind }, text);
}

function draw() {
  const { down, traffic, demand } = view;
  const names = [...down].map((link) => plan.links[link][0]);
  byId("state").textContent = names.length ? `${some(names)} ${names.length > 1 ? "are" : "is"} down` : "Nothing is down";
  byId("repair").disabled = !down.size;
  byId("outcome").replaceChildren();
  const tunnels = demand === undefined ? [] : sayDemand(demand);
  sayTraffic();
  sayTried();
  map.show(down, traffic, normal, new Set(tunnels.flatMap((tunnel) => plan.tunnels[tunnel].map((hop) => hop >> 1))));
  demands.show(traffic.fates, demand);
  drawTip();
}

// Gives the tunnels that it is on.
function sayDemand(demand) {
  const pairs = view.traffic.rates.filter((pair) => pair.demand === demand);
  const path = (tunnel) => [...plan.tunnels[tunnel], plan.tunnels[tunnel].at(-1) ^ 1].map(siteOf).join(" → ");
  const lines = pairs.flatMap(({ flows, left, fallback }) => [
    ...flows.map(([tunnel, bps]) => `${bandwidth(bps)} on ${path(tunnel)}`),
    ...(left ? [`${bandwidth(left)} ${fallback === undefined ? "dropped" : `unreserved on ${path(fallback)}`}`] : []),
  ]);
  say(`${demands.names[demand]}: ${lines.join("; ") || "no traffic in this plan"}.`, "chosen");
  return pairs.flatMap(({ flows, fallback }) => [...flows.map(([tunnel]) => tunnel), ...(fallback === undefined ? [] : [fallback])]);
}

function sayTraffic() {
  const { fates, reserved, unreservedBps, droppedBps } = view.traffic;
  const [short, moved] = ["short", "moved"].map((kind) => [...fates.keys()].filter((demand) => fates.get(demand) === kind));
  const named = (list) => some(list.map((demand) => demands.names[demand]));
  const served = `${(withRules - short.length).toLocaleString("en")} of ${withRules.toLocaleString("en")}`;
  say(`Served: ${served} demands with rules.`, short.length ? "" : "good");
  if (moved.length) say(`Moved, and served: ${named(moved)}.`);
  if (short.length) say(`Short: ${named(short)}.`, "bad");
  if (unreservedBps) say(`${bandwidth(unreservedBps)} travels unreserved, where there is room.`);
  if (droppedBps) say(`${bandwidth(droppedBps)} has no way through.`, "bad");
  const shares = [...reserved].map((bps, hop) => bps && bps / capacityOf(hop));
  const hop = shares.reduce((best, share, index) => (share > shares[best] ? index : best), 0);
  const full = `${Math.round(100 * shares[hop])}% reserved traffic`;
  if (shares[hop]) say(`Fullest: ${plan.links[hop >> 1][0]}, with ${full} from ${siteOf(hop)}.`);
  if (!view.down.size) say("Click a link to fail it, and again to repair it.", "quiet");
}

function sayTried() {
  const row = triedRows.get(stateKey(view.down));
  if (!row) return triedRows.size && say("The verifier lists no result for this state.", "quiet");
  const [, result, sent, lost, outage] = [...row.cells].map((cell) => cell.textContent.trim());
  const found = [result, sent ? `${lost} of ${sent} packets lost` : "on the model", outage && `an outage of ${outage}`];
  say(`The verifier: ${found.filter(Boolean).join(", ")}.`, row.cells[1].className);
}

function drawTip() {
  const { link, traffic, down } = view;
  byId("tip").hidden = link === undefined;
  if (link === undefined) return;
  const ways = [2 * link, 2 * link + 1].map((hop) => {
    const extra = traffic.unreserved[hop] ? `, and ${bandwidth(traffic.unreserved[hop])} unreserved` : "";
    return `From ${siteOf(hop)}: ${bandwidth(traffic.reserved[hop])} of ${bandwidth(capacityOf(hop))}${extra}`;
  });
  byId("tip").textContent = [plan.links[link][0], ...(down.has(link) ? ["is down"] : ways)].join("\n");
}

for (const [, colour, label] of LOAD_COLOURS) drawn(byId("legend"), "span", { style: `border-color: ${colour}` }, label);
for (const row of triedRows.values()) {
  onPress(row, () => {
    fail(downOf(row));
    byId("what-if").scrollIntoView({ block: "nearest" });
  });
}
byId("fail").addEventListener("change", ({ target }) => {
  const number = target.selectedIndex - 1;
  target.selectedIndex = 0;
  if (number >= 0) fail([...view.down, ...(plan.groups[number - plan.links.length] ?? [number])]);
});
byId("repair").addEventListener("click", () => fail([]));
byId("zoom-in").addEventListener("click", () => map.zoomBy(1.75));
byId("zoom-out").addEventListener("click", () => map.zoomBy(1 / 1.75));
draw();
