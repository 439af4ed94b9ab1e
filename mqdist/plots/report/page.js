// The report's search, maps and sorting. `explorer.py` makes the data.
// Names only ever enter the page as text nodes, so none can be read as markup.
"use strict";

const BLUE = "#1f5fa8", GREY = "#6b7280", ORANGE = "#c2570c";
const ORDER = new Intl.Collator("en", { numeric: true });
const byId = (id) => document.getElementById(id);

function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element[name] = value;
    else if (name === "style") Object.assign(element.style, value);
    else element.setAttribute(name, value);
  }
  element.append(...children.flat().filter((child) => child || child === 0));
  return element;
}
const html = (tag, attributes, ...children) =>
  filled(document.createElement(tag), attributes, children);
const svg = (tag, attributes, ...children) =>
  filled(document.createElementNS(byId("namespace").namespaceURI, tag), attributes, children);

// As `findings.number` writes them.
function number(value, error = null) {
  if (value === null) return "–";
  const digits = Math.max(Math.abs(value), error) < 0.005 ? 4 : 3;
  const text = value.toFixed(digits) + (error === null ? "" : ` ± ${error.toFixed(digits)}`);
  return text.replace("-", "−");
}
const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

// Tables

function sortKey(cell) {
  const text = cell.textContent.trim();
  return cell.classList.contains("number") ? parseFloat(text.replace("−", "-").replaceAll(",", "")) : text;
}

// A header sorts its column: numbers from the largest, and words from A. Gaps stay last.
function enliven(table, shown) {
  const body = table.tBodies[0], heads = [...table.tHead.rows[0].cells];
  const clip = () => [...body.rows].forEach((row, n) => (row.hidden = n >= shown));
  heads.forEach((head, column) => {
    const numeric = head.classList.contains("number");
    const sort = () => {
      const before = head.getAttribute("aria-sort");
      const descending = before ? before === "ascending" : numeric;
      heads.forEach((other) => other.removeAttribute("aria-sort"));
      head.setAttribute("aria-sort", descending ? "descending" : "ascending");
      const keyed = [...body.rows].map((row) => [sortKey(row.cells[column]), row]);
      const compare = numeric ? (a, b) => a - b : ORDER.compare;
      keyed.sort(([a], [b]) => Number.isNaN(a) - Number.isNaN(b) || compare(a, b) * (descending ? -1 : 1));
      body.append(...keyed.map(([, row]) => row));
      clip();
    };
    head.replaceChildren(html("button", { onclick: sort }, head.textContent));
  });
  clip();
  if (body.rows.length > shown) {
    const onclick = () => { shown = Infinity; clip(); more.remove(); };
    const more = html("button", { class: "more", onclick }, `Show all ${counted(body.rows.length, "row")}`);
    table.parentNode.after(more);
  }
}

function tableOf(header, rows, labels) {
  const line = (tag, cells) =>
    html("tr", {}, cells.map((cell, n) => html(tag, n < labels ? {} : { class: "number" }, cell)));
  const table = html("table", {}, html("thead", {}, line("th", header)), html("tbody", {}, rows.map((row) => line("td", row))));
  const whole = html("div", {}, html("div", { class: "scroll" }, table));
  enliven(table, 8);
  return whole;
}

// Charts

function ticks(low, high) {
  const rough = (high - low) / 3, decade = 10 ** Math.floor(Math.log10(rough));
  const step = decade * [1, 2, 5, 10].findLast((size) => size * decade <= rough), found = [];
  for (let n = Math.ceil(low / step); n * step <= high; n++) found.push(Number((n * step).toPrecision(6)));
  return found.length > 5 ? found.filter((tick) => Math.round(tick / step) % 2 === 0) : found;
}

const label = (x, y, anchor, text) =>
  svg("text", { x, y, "text-anchor": anchor, fill: GREY, "font-size": 11 }, String(text).replace(/^-/, "−"));

// A kernel with its band, and its peers' dashed. Lags are on a log scale, as most happens early.
function kernelChart(title, [values, half], peers, unit) {
  const [left, right, top, bottom] = [48, 222, 8, 132], lags = values.length;
  const [below, above] = [-1, 1].map((side) => values.map((value, n) => value + side * half[n]));
  const all = [0, ...below, ...above, ...(peers ?? [])];
  const low = Math.min(...all), high = Math.max(...all);
  const x = (lag) => left + (right - left) * (lags > 1 ? Math.log(lag) / Math.log(lags) : 0.5);
  const y = (value) => bottom - ((bottom - top) * (value - low)) / (high - low);
  // One lag alone is drawn as a level, since a line needs two points.
  const points = (curve) =>
    lags > 1 ? curve.map((value, n) => `${x(n + 1)},${y(value)}`) : [left, right].map((at) => `${at},${y(curve[0])}`);
  const line = (curve, stroke, more) =>
    svg("polyline", { points: points(curve).join(" "), fill: "none", stroke, "stroke-width": 1.6, ...more });
  const lagTicks = [1, 2, 5, 10, 20, 50, 100, 200, 500].filter((lag) => lag <= lags);
  return html("figure", {}, html("figcaption", {}, title),
    svg("svg", { viewBox: "0 0 232 164", role: "img", "aria-label": title },
      ticks(low, high).flatMap((tick) => [
        svg("line", { x1: left, x2: right, y1: y(tick), y2: y(tick), stroke: tick ? "#e5e7eb" : GREY }),
        label(left - 4, y(tick) + 4, "end", tick),
      ]),
      lagTicks.map((lag) => label(x(lag), bottom + 14, "middle", lag)),
      label((left + right) / 2, bottom + 28, "middle", `Lag (${unit})`),
      svg("polygon", { points: [...points(above), ...points(below).reverse()].join(" "), fill: BLUE, opacity: 0.2 }),
      peers && line(peers, ORANGE, { "stroke-dasharray": "5 3", class: "peers" }),
      line(values, BLUE, { class: "kernel" })));
}

function coverageChart({ starts, last }, percent) {
  const bars = percent.map((share, n) =>
    svg("rect", { x: n, y: 100 - share, width: 1, height: share, fill: BLUE }, svg("title", {}, `From ${starts[n]}: ${share}%`)));
  const frame = { viewBox: `0 0 ${percent.length} 100`, preserveAspectRatio: "none", class: "coverage", role: "img" };
  return html("figure", {}, svg("svg", { ...frame, "aria-label": "Share of bars through time" }, bars),
    html("figcaption", { class: "ends" }, html("span", {}, starts[0]), "Share of bars, 0 to 100%", html("span", {}, last)));
}

// One asset

class Explorer {
  constructor(data) {
    this.data = data;
    this.numbers = new Map(data.assets.map((name, n) => [name, n]));
  }

  link(asset) {
    const onclick = () => { this.show([asset]); byId("assets").scrollIntoView(); };
    return html("button", { class: "asset", onclick }, this.data.assets[asset]);
  }

  show(assets) {
    byId("chosen").replaceChildren(...assets.map((asset) => this.card(asset)));
  }

  // Names that equal the text come first, then those that start with it.
  search(text) {
    const wanted = text.trim().toLowerCase(), { assets, sectors } = this.data;
    const rank = (n) => {
      const name = assets[n].toLowerCase();
      const tests = [assets[n] === text, name === wanted, name.startsWith(wanted), name.includes(wanted)];
      return [...tests, sectors?.[n].toLowerCase().includes(wanted)].indexOf(true);
    };
    const found = wanted ? [...assets.keys()].filter((n) => rank(n) >= 0).sort((a, b) => rank(a) - rank(b)) : [];
    const rest = found.length > 12 ? `and ${found.length - 12} more` : wanted && !found.length ? "No asset has that name." : "";
    byId("matches").replaceChildren(...found.slice(0, 12).map((n) => this.link(n)), rest);
    this.show(found.length ? [found[0]] : wanted ? [] : this.data.chosen);
  }

  card(asset) {
    const { assets, sectors, failed, links, leads } = this.data, name = assets[asset];
    const fitted = this.data.views.some((view) => view.target === asset);
    return html("article", {},
      html("h3", {}, name, sectors?.[asset] && html("span", { class: "aside" }, ` · ${sectors[asset]}`)),
      failed[asset] && html("p", { class: "warning" }, failed[asset]),
      fitted && [
        this.facts("universe", name),
        html("h4", {}, "Kernels"), this.kernels(asset),
        html("h4", {}, "Links"), this.cells(links, asset),
        html("h4", {}, "Leads"), this.cells(leads, asset),
      ],
      html("h4", {}, "Data quality"),
      this.data.coverage?.percent[asset]
        ? [this.facts("bars", name), this.facts("left-out", name), coverageChart(this.data.coverage, this.data.coverage.percent[asset])]
        : html("p", {}, "The store has no bars under this name."));
  }

  // The asset's row of one of the page's tables.
  facts(id, name) {
    const table = byId(id), row = table && [...table.tBodies[0].rows].find((row) => row.cells[0].textContent === name);
    const fact = (cell) => html("div", {}, html("dt", {}, table.tHead.rows[0].cells[cell.cellIndex].textContent), html("dd", {}, cell.textContent));
    return row && html("dl", { class: "facts" }, [...row.querySelectorAll(".number")].map(fact));
  }

  kernels(asset) {
    const { assets, sources, kinds, peers, unit } = this.data;
    const views = this.data.views.filter((view) => view.target === asset && view.curves);
    const charts = html("div", { class: "charts" }), key = html("p", { class: "aside" });
    const draw = (view) => {
      tabs.forEach((tab, n) => tab.setAttribute("aria-pressed", views[n] === view));
      charts.replaceChildren(...Object.entries(view.curves).map(([kind, curve]) =>
        kernelChart(`${kinds[kind].title} kernel ${kinds[kind].symbol}`, curve, peers[view.peers]?.[kind], unit)));
      key.replaceChildren(html("b", { style: { color: BLUE } }, "━ "), `${assets[asset]}, with its 95% band. `,
        html("b", { style: { color: ORANGE } }, "╍ "), `${view.label}.`);
    };
    const tabs = views.map((view) =>
      html("button", { onclick: () => draw(view) }, `From ${view.own ? "itself" : assets[sources[view.cell]]}`));
    if (views.length) draw(views[0]);
    return html("div", {}, html("div", { class: "tabs" }, tabs), charts, key);
  }

  // The links or the leads that have the asset at either end.
  cells({ absent, none, columns, byKind }, asset) {
    if (absent) return html("p", { class: "aside" }, absent);
    const rows = [];
    for (const [kind, found] of Object.entries(byKind)) {
      found.target.forEach((target, n) => {
        if (target !== asset && found.source[n] !== asset) return;
        const numbers = columns.map(([, value, error]) => number(found[value][n], error ? found[error][n] : null));
        rows.push([this.data.kinds[kind].title, this.link(found.source[n]), this.link(target), ...numbers, String(found.q[n] ?? "–")]);
      });
    }
    return rows.length ? tableOf(["Feedback", "From", "On", ...columns.map(([title]) => title), "q"], rows, 3) : html("p", {}, none);
  }
}

// The map of all cells: one pixel each, which the browser enlarges.

const CELL = 16; // pixels, once names are shown

function shade(value, limit) {
  const depth = 0.2 + 0.8 * Math.min(Math.abs(value) / limit, 1);
  return (value > 0 ? [178, 24, 43] : [33, 102, 172]).map((full) => 255 + depth * (full - 255));
}

class CellMap {
  constructor(explorer, home) {
    const { links, leads, kinds } = explorer.data;
    Object.assign(this, { explorer, data: explorer.data });
    this.layers = [["Links", links], ["Leads", leads]].flatMap(([title, { byKind = {} }]) =>
      Object.keys(kinds).filter((kind) => kind in byKind).map((kind) => ({ title: `${title}: ${kinds[kind].sum}`, ...byKind[kind] })));
    if (!this.layers.length) return home.append(html("p", {}, "No cross effect is significant, so there is nothing to map."));
    const choice = (name, options) =>
      html("select", { "aria-label": name, onchange: () => this.draw() }, options.map((text) => html("option", {}, text)));
    this.layer = choice("What to map", this.layers.map((layer) => layer.title));
    this.order = choice("Order", [...(this.data.sectors ? ["By sector"] : []), "Most linked first", "By name"]);
    this.zoom = choice("Size", ["Whole universe", "With names"]);
    this.view = html("div", { class: "map" });
    this.key = html("p", { class: "aside" });
    this.readout = html("p", { class: "readout", "aria-live": "polite" });
    home.append(html("div", { class: "tabs" }, this.layer, this.order, this.zoom), this.readout, this.view, this.key);
    if (this.data.sources.length * CELL < home.clientWidth - 120) this.zoom.selectedIndex = 1;
    this.draw();
  }

  arranged(layer) {
    const { assets, sectors, sources, solved } = this.data;
    const weight = solved.map((row) => (row.includes("1") ? 0 : -1));
    layer.value.forEach((value, n) => [layer.target[n], layer.source[n]].forEach((end) => (weight[end] += Math.abs(value))));
    const linked = (a, b) => weight[b] - weight[a], named = (a, b) => ORDER.compare(assets[a], assets[b]);
    const compare = {
      "By sector": (a, b) => ORDER.compare(sectors[a], sectors[b]) || linked(a, b),
      "Most linked first": linked,
      "By name": named,
    }[this.order.value];
    return [[...assets.keys()].sort(compare), [...sources].sort(compare)];
  }

  draw() {
    const { assets, sectors, sources, solved } = this.data, layer = this.layers[this.layer.selectedIndex];
    const [rows, columns] = this.arranged(layer), named = this.zoom.selectedIndex === 1;
    const entries = new Map(layer.target.map((target, n) => [target * assets.length + layer.source[n], n]));
    const place = new Map(sources.map((source, n) => [source, n]));
    const entry = (target, source) => entries.get(target * assets.length + source);
    const fitted = (target, source) => solved[target][place.get(source)] === "1";
    // The scale ends at the 98th percentile, so that one outlier does not bleach the rest.
    const limit = Math.abs(layer.value[Math.floor(0.02 * layer.value.length)]) || 1;

    const image = new ImageData(columns.length, rows.length);
    rows.forEach((target, y) => columns.forEach((source, x) => {
      const n = entry(target, source), blank = !fitted(target, source) ? 170 : target === source ? 225 : 255;
      image.data.set([...(n === undefined ? [blank, blank, blank] : shade(layer.value[n], limit)), 255], 4 * (y * columns.length + x));
    }));
    const canvas = html("canvas", { width: columns.length, height: rows.length, role: "img", "aria-label": layer.title });
    canvas.getContext("2d").putImageData(image, 0, 0);

    const under = ({ clientX, clientY }) => {
      const box = canvas.getBoundingClientRect(), at = (share, count) => Math.max(0, Math.min(Math.floor(share * count), count - 1));
      return [at((clientY - box.top) / box.height, rows.length), at((clientX - box.left) / box.width, columns.length)];
    };
    const describe = ([y, x]) => {
      const target = rows[y], source = columns[x], n = entry(target, source);
      const blank = !fitted(target, source) ? "no fit" : target === source ? "its own effect" : "not significant";
      const text = n === undefined ? blank : number(layer.value[n], layer.se[n]);
      this.readout.replaceChildren("From ", this.explorer.link(source), " on ", this.explorer.link(target), `: ${text}`);
    };
    let pinned = false; // so that the pointer can leave for the names in the readout
    canvas.onpointermove = (event) => pinned || describe(under(event));
    canvas.onpointerenter = () => (pinned = false);
    canvas.onclick = (event) => {
      const [y, x] = under(event);
      if (!named) this.zoomTo(y, x);
      describe([y, x]);
      pinned = true;
    };

    // Without names, the edges name each run of one sector.
    const bySector = this.order.value === "By sector";
    const edge = (order) => {
      if (named) return order.map((asset) => this.explorer.link(asset));
      const starts = bySector ? [...order.keys()].filter((n) => !n || sectors[order[n]] !== sectors[order[n - 1]]) : [];
      return starts.map((start, n) => {
        const count = (starts[n + 1] ?? order.length) - start, sector = sectors[order[start]];
        return html("span", { title: sector, style: { flex: `${count} 1 0` } }, count > order.length / 30 && sector);
      });
    };
    const width = columns.length * (columns.length > 12 ? CELL : 3 * CELL);
    this.view.className = named ? "map named" : "map";
    this.view.replaceChildren(
      html("div", { class: "corner" }, named && "On ↓ from →"), html("div", { class: "top" }, edge(columns)),
      html("div", { class: "side" }, edge(rows)),
      html("div", { class: "cells", style: named ? { width: `${width}px`, height: `${rows.length * CELL}px`, backgroundSize: `${width / columns.length}px ${CELL}px` } : {} }, canvas));
    this.readout.replaceChildren(named ? "Point at a cell to read it." : "Point at a cell to read it, or click to enlarge.");
    const swatch = (value) => html("i", { class: "swatch", style: { background: `rgb(${shade(value, limit)})` } });
    const cut = layer.count > layer.value.length ? `, of which the largest ${layer.value.length.toLocaleString("en")} are drawn` : "";
    this.key.replaceChildren(`Targets run down and sources across. ${counted(layer.count, "significant cell")}${cut}: `,
      swatch(-limit), swatch(-limit / 4), swatch(limit / 4), swatch(limit), ` from ${number(-limit)} to ${number(limit)}. White: not significant. Grey: no fit.`);
  }

  zoomTo(y, x) {
    this.zoom.selectedIndex = 1;
    this.draw();
    this.view.scrollTo(x * CELL - this.view.clientWidth / 3, y * CELL - this.view.clientHeight / 3);
  }
}

async function start() {
  document.querySelectorAll("table[data-shown]").forEach((table) => enliven(table, Number(table.dataset.shown)));
  const bytes = Uint8Array.from(atob(byId("data").textContent), (letter) => letter.charCodeAt(0));
  const data = await new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"))).json();
  const explorer = new Explorer(data);
  for (const cell of document.querySelectorAll("td.name")) {
    if (explorer.numbers.has(cell.textContent)) cell.replaceChildren(explorer.link(explorer.numbers.get(cell.textContent)));
  }
  byId("search").oninput = (event) => explorer.search(event.target.value);
  explorer.show(data.chosen);
  document.body.classList.add("live");
  if (byId("map")) new CellMap(explorer, byId("map"));
}

start();
