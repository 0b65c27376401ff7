// The map. Names only ever become text nodes.

const LOAD_COLOURS = [
  [0, "#c3cad4", "idle"],
  [0.25, "#8fc1e3", "≤25%"],
  [0.5, "#3f8fc5", "≤50%"],
  [0.75, "#1b5594", "≤75%"],
  [0.9, "#f0b13a", "≤90%"],
  [1.00001, "#e06c1b", "≤100%"],
  [Infinity, "#8c1030", "over"],
];
const MOST_CHANGES_SHOWN = 14;

function drawn(parent, tag, attributes = {}, text = "") {
  const element = document.createElementNS(parent.namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
  return parent.appendChild(element);
}

function onPress(element, action) {
  element.setAttribute("tabindex", 0);
  element.addEventListener("click", action);
  element.addEventListener("keydown", (event) => {
    if (event.key === "Enter" || event.key === " ") {
      event.preventDefault();
      action(event);
    }
  });
}

class WanMap {
  constructor(svg, plan, { toggle, hover }) {
    Object.assign(this, { svg, plan, zoom: 1, shift: [0, 0], changes: [], down: new Set() });
    [this.gridLayer, this.linkLayer, this.siteLayer, this.labelLayer] = [0, 1, 2, 3].map(() => drawn(svg, "g"));
    this.isDense = plan.links.length > 150;
    svg.style.setProperty("--width", this.isDense ? "2.5px" : "6px");
    this.bends = bendsOf(plan.links);
    this.neighbours = plan.sites.map(() => []);
    for (const [, a, b] of plan.links) {
      this.neighbours[a].push(b);
      this.neighbours[b].push(a);
    }
    this.links = plan.links.map(([name], link) => {
      const group = drawn(this.linkLayer, "g", { class: "link", role: "button", "aria-label": name });
      onPress(group, () => this.wasDragged || toggle(link));
      for (const event of ["pointerenter", "focus"]) group.addEventListener(event, () => hover(link));
      for (const event of ["pointerleave", "blur"]) group.addEventListener(event, () => hover());
      const [reach, ...others] = ["reach", "half", "half", "", ""].map((kind) => drawn(group, "path", { class: kind }));
      return { group, reach, halves: others.slice(0, 2), gains: others.slice(2) };
    });
    this.followPointer();
    new ResizeObserver(() => this.place()).observe(svg.parentElement);
  }

  followPointer() {
    const { svg } = this;
    let travelled = 0;
    svg.addEventListener("pointerdown", () => (travelled = 0));
    svg.addEventListener("pointermove", ({ buttons, movementX, movementY }) => {
      if (buttons !== 1 || this.zoom === 1) return;
      travelled += Math.hypot(movementX, movementY);
      this.shift = [this.shift[0] + movementX, this.shift[1] + movementY];
      this.place();
    });
    svg.addEventListener("pointerup", () => {
      this.wasDragged = travelled > 4;
      setTimeout(() => (this.wasDragged = false));
    });
  }

  zoomBy(factor) {
    const zoom = Math.min(64, Math.max(1, this.zoom * factor));
    this.shift = this.shift.map((each) => (zoom === 1 ? 0 : (each * zoom) / this.zoom));
    this.zoom = zoom;
    this.svg.classList.toggle("zoomed", zoom > 1);
    this.place();
  }

  // Everything is in pixels, so that lines and labels keep their size as the map is zoomed.
  place() {
    const { width, height } = this.svg.getBoundingClientRect();
    const size = (this.size = [width, height]);
    const ranges = [1, 2].map((axis) => this.plan.sites.map((site) => site[axis]));
    const [low, high] = [Math.min, Math.max].map((most) => ranges.map((range) => most(...range)));
    const margins = [Math.min(150, width / 4), 70];
    const scale = this.zoom * Math.min(...size.map((room, axis) => (room - margins[axis]) / (high[axis] - low[axis] || 1)));
    const at = (value, axis) => size[axis] / 2 + this.shift[axis] + (value - (low[axis] + high[axis]) / 2) * scale;
    this.points = this.plan.sites.map(([, x, y]) => [at(x, 0), at(y, 1)]);
    this.gridLayer.replaceChildren();
    for (const [axis, value, label] of this.plan.grid) {
      const place = at(value, axis);
      drawn(this.gridLayer, "path", { class: "grid", d: axis ? `M0 ${place}H${width}` : `M${place} 0V${height}` });
      const spot = axis ? { x: 4, y: place - 3 } : { x: place + 3, y: height - 5 };
      if (axis ? place < height - 20 : place > 30 && place < width - 40) drawn(this.gridLayer, "text", { class: "degrees", ...spot }, label);
    }
    this.middles = this.plan.links.map(([, a, b], link) => this.placeLink(link, this.points[a], this.points[b]));
    this.siteLayer.replaceChildren();
    for (const [cx, cy] of this.points) drawn(this.siteLayer, "circle", { cx, cy, r: this.isDense ? 2.5 : 5 });
    this.placeLabels();
  }

  placeLink(link, from, to) {
    const { reach, halves, gains } = this.links[link];
    const along = [to[0] - from[0], to[1] - from[1]];
    const bend = (this.bends[link] * (this.isDense ? 8 : 20)) / (Math.hypot(...along) || 1);
    const middle = [(from[0] + to[0]) / 2 - along[1] * bend, (from[1] + to[1]) / 2 + along[0] * bend];
    const handles = [-1, 1].map((side) => middle.map((value, axis) => value + (side * along[axis]) / 4));
    const curves = [from, to].map((end, back) => `M${end}Q${handles[back]} ${middle}`);
    halves.forEach((half, back) => half.setAttribute("d", curves[back]));
    reach.setAttribute("d", `${curves[0]}Q${handles[1]} ${to}`);
    gains.forEach((gain, back) => gain.setAttribute("d", curves[back]));
    return middle;
  }

  // The most important first. One that would cover another is left out until the map is zoomed.
  placeLabels() {
    const taken = this.isDense ? [] : this.points.map(([x, y]) => [x - 4, y - 4, 8, 8]);
    const isFree = ([x, y, w, h]) =>
      x > 0 && y > 0 && x + w < this.size[0] && y + h < this.size[1] &&
      !taken.some(([u, v, width, height]) => x < u + width && u < x + w && y < v + height && v < y + h);
    const claim = (boxes) => {
      const box = boxes.find(isFree);
      return box && taken.push(box) && box;
    };
    this.labelLayer.replaceChildren();
    for (const [x, y] of [...this.down].map((link) => this.middles[link])) {
      drawn(this.labelLayer, "text", { class: "change cross", x, y }, "×");
      taken.push([x - 8, y - 8, 16, 16]);
    }
    const shown = this.isDense && this.zoom ** 2 < this.plan.sites.length / 40 ? [] : this.plan.sites;
    shown.forEach(([full], site) => {
      const name = [...full].length > 24 ? `${[...full].slice(0, 23).join("")}…` : full;
      const [[x, y], w] = [this.points[site], 7 * name.length];
      const sides = [[-w / 2, -22, -1], [-w / 2, 8, 1], [9, -7, 0], [-w - 9, -7, 2]];
      const angles = this.neighbours[site].map((far) => Math.atan2(this.points[far][1] - y, this.points[far][0] - x));
      const crowding = ([, , quarters]) => Math.max(-1, ...angles.map((each) => Math.cos(each - (quarters * Math.PI) / 2)));
      sides.sort((one, other) => crowding(one) - crowding(other));
      const box = claim(sides.map(([dx, dy]) => [x + dx, y + dy, w, 14]));
      if (box) drawn(this.labelLayer, "text", { x: box[0] + w / 2, y: box[1] + 11, "text-anchor": "middle" }, name);
    });
    for (const [link, bps] of this.changes.slice(0, this.isDense ? 3 * this.zoom ** 2 : undefined)) {
      const [text, [x, y]] = [`${bps > 0 ? "+" : "−"}${bandwidth(Math.abs(bps))}`, this.middles[link]];
      const [from, to] = [1, 2].map((end) => this.points[this.plan.links[link][end]]);
      const [angle, w] = [Math.atan2(to[1] - from[1], to[0] - from[0]), 7 * text.length];
      const [dx, dy] = [Math.sin(angle) * (w / 2 + 6), -Math.cos(angle) * 14];
      const box = claim([1, -1].map((side) => [x + side * dx - w / 2, y + side * dy - 7, w, 14]));
      if (box) drawn(this.labelLayer, "text", { class: "change", x: box[0] + w / 2, y: box[1] + 7 }, text);
    }
  }

  show(down, traffic, normal, chosenLinks) {
    const load = ({ reserved, unreserved }, hop) => reserved[hop] + unreserved[hop];
    const changes = [];
    this.links.forEach(({ group, halves, gains }, link) => {
      group.classList.toggle("down", down.has(link));
      group.classList.toggle("chosen", chosenLinks.has(link));
      group.setAttribute("aria-pressed", down.has(link));
      const gained = halves.map((half, back) => {
        const bps = load(traffic, 2 * link + back);
        const share = bps && bps / this.plan.links[link][3][back];
        half.style.stroke = LOAD_COLOURS.find(([most]) => share <= most)[1];
        return bps - load(normal, 2 * link + back);
      });
      gains.forEach((gain, back) => gain.setAttribute("class", gained[back] >= 1 ? "gain" : ""));
      const largest = Math.abs(gained[0]) >= Math.abs(gained[1]) ? gained[0] : gained[1];
      if (Math.abs(largest) >= 1 && !down.has(link)) changes.push([link, largest]);
    });
    this.down = down;
    this.changes = changes.sort((a, b) => Math.abs(b[1]) - Math.abs(a[1])).slice(0, MOST_CHANGES_SHOWN);
    if (this.points) this.placeLabels();
    else this.place();
  }
}

// Parallel links bow apart, to either side of the straight line.
function bendsOf(links) {
  const byEnds = new Map();
  const keys = links.map(([, a, b]) => `${Math.min(a, b)} ${Math.max(a, b)}`);
  keys.forEach((key, link) => byEnds.set(key, [...(byEnds.get(key) ?? []), link]));
  return links.map(([, a, b], link) => {
    const parallel = byEnds.get(keys[link]);
    return (parallel.indexOf(link) - (parallel.length - 1) / 2) * (a < b ? 1 : -1) * Math.min(1, 4 / parallel.length);
  });
}
