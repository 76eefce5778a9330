// SVG charts at the width of their boxes. Names go in as text nodes, never as markup.

const INK = "var(--ink)", SOFT = "var(--soft)", ACCENT = "var(--accent)";
const ITEM_COLOURS = {
  grid: "#999999", deviation: "#56B4E9", fuel: "#E69F00", start_stop: "#5D3A00",
  maintenance: "#F0E442", regulation: "#7B68C8", wear: "#0072B2", demand_response: "#CC79A7",
  unserved: "#D55E00", spill: "#009E73", network: "#882255", storage_end: "#88CCAA",
  standing: "#555555", peak: "#332288", carbon: "#999933", shortfall: "#EE3377",
};
const SUPPLY_COLOURS = {
  renewables: "#009E73", generators: "#E69F00", batteries: "#0072B2", grid: "#999999",
  curtailed: "#CC79A7", unserved: "#D55E00", dumped: "#5D3A00", losses: "#F0E442",
};
const ROW_PX = 19;

function draw(parent, tag, attributes, text) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  if (text !== undefined) node.textContent = text;
  return parent.appendChild(node);
}

const hint = (node, text) => draw(node, "title", {}, text);
const figure = (value) => value.toLocaleString("en", { maximumSignificantDigits: 3 }).replace("-", "−");
const shorten = (name, most) => (name.length > most ? name.slice(0, most - 1) + "…" : name);
const sum = (values) => values.reduce((total, value) => total + value, 0);

function canvas(box, height, label) {
  const width = box.clientWidth;
  return [draw(box, "svg", { width, height, role: "img", "aria-label": label }), width];
}

// A linear scale that holds its ends, with round ticks.
function scale(low, high, from, to) {
  if (!(high > low)) [low, high] = [low - 1, low + 1];
  const rough = (high - low) / Math.max(3, Math.abs(to - from) / 55);
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((each) => each * power >= rough);
  const place = (value) => from + ((Math.min(Math.max(value, low), high) - low) / (high - low)) * (to - from);
  place.ticks = [];
  for (let at = Math.ceil(low / step); at * step <= high; at++) place.ticks.push(at * step + 0);
  return place;
}

function rule(svg, x1, y1, x2, y2, stroke, width = 1) {
  return draw(svg, "line", { x1, y1, x2, y2, stroke, "stroke-width": width });
}

function xAxis(svg, x, top, bottom, title, ticks = x.ticks, words = figure) {
  for (const tick of ticks) {
    rule(svg, x(tick), top, x(tick), bottom, tick === 0 && words === figure ? SOFT : "var(--line)");
    draw(svg, "text", { x: x(tick), y: bottom + 14, "text-anchor": "middle", class: "tick" }, words(tick));
  }
  const middle = (x(-Infinity) + x(Infinity)) / 2;
  draw(svg, "text", { x: middle, y: bottom + 30, "text-anchor": "middle", class: "tick" }, title);
}

function yAxis(svg, y, left, right, title) {
  for (const tick of y.ticks) {
    rule(svg, left, y(tick), right, y(tick), tick === 0 ? SOFT : "var(--line)");
    draw(svg, "text", { x: left - 5, y: y(tick) + 4, "text-anchor": "end", class: "tick" }, figure(tick));
  }
  draw(svg, "text", { x: 0, y: y(Infinity) - 9, class: "tick" }, title);
}

function addKey(box, colours) {
  const key = box.appendChild(document.createElement("div"));
  key.className = "key";
  for (const [name, colour] of colours) {
    const entry = key.appendChild(document.createElement("span"));
    entry.appendChild(document.createElement("i")).style.background = colour;
    entry.append(name.replace("_", " "));
  }
}

// A chart with a named row for each policy. Gives the middle of each row, and where they end.
function namedRows(box, policies, chosen, label) {
  const bottom = ROW_PX * policies.length + 4, [svg, width] = canvas(box, bottom + 36, label);
  const left = Math.min(150, 0.37 * width), middle = (at) => ROW_PX * (at + 0.5) + 2;
  policies.forEach((policy, at) => {
    const place = { x: left - 8, y: middle(at) + 4, "text-anchor": "end", class: policy === chosen ? "chosen" : "" };
    hint(draw(svg, "text", place, shorten(policy.name, Math.floor(left / 7.3))), policy.name);
  });
  return { svg, width, left, bottom, middle };
}

function drawSpeed(box, course, chosen, choose) {
  const shown = course.policies.filter((each) => each.ranked && each.score !== null && each.ms > 0);
  if (!shown.length) return box.append("No policy has a score here.");
  const [svg, width] = canvas(box, 400, "Score against time a decision");
  const logs = shown.map((each) => Math.log10(each.ms)), scores = shown.map((each) => each.score);
  const top = Math.max(10, ...shown.map((each) => Math.min(each.score + each.margin, 100)), ...scores, ...course.limits.map(sum));
  // The worst policies would squeeze all the others into a line.
  const floor = Math.max(Math.min(0, ...scores) - 5, -Math.max(top / 2, 30));
  const x = scale(Math.min(...logs) - 0.25, Math.max(...logs) + 0.25, 44, width - 8);
  const y = scale(floor, top + 3, 362, 24);
  const powers = [-4, -3, -2, -1, 0, 1, 2, 3, 4, 5].filter((at) => x(at) > 44 && x(at) < width - 8);
  xAxis(svg, x, 24, 362, "ms a decision", powers.length ? powers : [logs[0]], (at) => figure(10 ** at));
  yAxis(svg, y, 44, width - 8, "score");
  for (const [score, margin] of course.limits) {
    const [high, low] = [y(score + margin), y(score - margin)];
    draw(svg, "rect", { x: 44, y: high, width: width - 52, height: low - high, fill: SOFT, opacity: 0.15 });
    rule(svg, 44, y(score), width - 8, y(score), INK).setAttribute("stroke-dasharray", "5 4");
    draw(svg, "text", { x: width - 10, y: y(score) - 4, "text-anchor": "end", class: "tick" }, "limit without foresight");
  }
  const spot = (policy) => [x(Math.log10(policy.ms)), y(policy.score)];
  const taken = shown.map(spot).map(([cx, cy]) => [cx - 4, cx + 4, cy]);
  for (const policy of shown.filter((each) => each.score >= floor)) {
    const [cx] = spot(policy), ends = [-1, 1].map((way) => y(policy.score + way * policy.margin));
    rule(svg, cx, ends[0], cx, ends[1], policy === chosen ? ACCENT : SOFT).setAttribute("opacity", 0.45);
  }
  for (const policy of [...shown].sort((a, b) => (b === chosen) - (a === chosen))) {
    const [cx, cy] = spot(policy), fill = policy === chosen ? ACCENT : SOFT;
    const mark = policy.score < floor
      ? draw(svg, "path", { d: `M${cx - 5} ${cy - 8}h10l-5 8z`, fill })
      : draw(svg, "circle", { cx, cy, r: policy === chosen ? 6 : 4, fill });
    hint(mark, `${policy.name}: ${figure(policy.score)}, ${figure(policy.ms)} ms`);
    mark.addEventListener("click", () => choose(policy));
    if (policy.score < floor && policy !== chosen) continue; // too close together to tell whose it is
    const text = draw(svg, "text", { class: policy === chosen ? "chosen" : "" }, shorten(policy.name, 22));
    const length = text.getComputedTextLength();
    const free = [0, -12, 12].flatMap((dy) => [cx + 8, cx - 8 - length].map((from) => [from, from + length, cy + dy]))
      .find(([from, to, at]) => from > 44 && to < width && at < 358
        && taken.every((other) => to < other[0] || from > other[1] || Math.abs(at - other[2]) > 11));
    if (!free) { text.remove(); continue; }
    taken.push(free);
    text.setAttribute("x", free[0]);
    text.setAttribute("y", free[2] + 4);
  }
}

// Three times the size that half of the values stay under, or all if they fit.
function usualReach(sizes) {
  const rising = [...sizes].sort((a, b) => a - b);
  return Math.min(rising.at(-1), 3 * rising[Math.floor(rising.length / 2)] || Infinity);
}

function drawDuel(box, course, chosen) {
  const rivals = course.policies.filter((each) => each !== chosen);
  if (!rivals.length) return box.append("There is no other policy here.");
  const duels = chosen.leads.filter(Boolean);
  const { svg, width, left, bottom, middle } = namedRows(box, rivals, chosen, "Lead over each rival");
  const ends = duels.flatMap(([lead, margin]) => [lead - margin, lead + margin]);
  const reach = usualReach(duels.map(([lead, margin]) => Math.abs(lead) + margin));
  const x = scale(Math.max(-reach, Math.min(0, ...ends)), Math.min(reach, Math.max(0, ...ends)), left + 6, width - 96);
  xAxis(svg, x, 0, bottom, course.leadUnit);
  duels.forEach(([lead, margin, daysWon], at) => {
    const isClear = margin !== null && Math.abs(lead) > margin, y = middle(at);
    const colour = !isClear ? SOFT : lead > 0 ? ACCENT : "var(--warn)";
    rule(svg, x(lead - margin), y, x(lead + margin), y, colour, 2);
    const mark = Math.abs(lead) > reach
      ? draw(svg, "path", { d: `M${x(lead)} ${y - 5}v10l${7 * Math.sign(lead)} -5z`, fill: colour })
      : draw(svg, "circle", { cx: x(lead), cy: y, r: 4, fill: colour });
    hint(mark, figure(lead) + (margin === null ? "" : ` ± ${figure(margin)}`));
    draw(svg, "text", { x: width - 42, y: y + 4, "text-anchor": "end" }, figure(Number(lead.toFixed(2)) + 0));
    draw(svg, "text", { x: width, y: y + 4, "text-anchor": "end", class: "tick" }, `${daysWon ?? "?"}/${course.days}`);
  });
}

function drawLedger(box, course, chosen, fromRule) {
  const items = Object.keys(ITEM_COLOURS);
  const rows = course.policies.map((each) => items.map((item) => each.ledger[item] - fromRule * course.ruleLedger[item]));
  const sides = [-1, 1].map((way) => rows.map((costs) => sum(costs.filter((cost) => way * cost > 0))));
  const reach = 2 * usualReach(rows.map((_, at) => Math.max(-sides[0][at], sides[1][at])));
  const { svg, width, left, bottom, middle } = namedRows(box, course.policies, chosen, "Cost by item");
  const x = scale(Math.max(-reach, Math.min(...sides[0])), Math.min(reach, Math.max(...sides[1])), left + 6, width - 56);
  xAxis(svg, x, 0, bottom, `${course.currency} a day`);
  rows.forEach((costs, at) => {
    const reached = [0, 0], y = middle(at), total = sum(costs);
    const shrink = Math.min(1, reach / Math.max(-sides[0][at], sides[1][at])) || 1;
    costs.forEach((cost, item) => {
      const [from, to] = [x(reached[+(cost > 0)]), x((reached[+(cost > 0)] += cost * shrink))];
      const bar = { x: Math.min(from, to), y: y - 6, width: Math.abs(to - from), height: 12, fill: ITEM_COLOURS[items[item]] };
      if (cost) hint(draw(svg, "rect", bar), `${items[item]}: ${figure(cost)}`);
    });
    for (const end of reached.filter((each) => shrink < 1 && each)) {
      draw(svg, "path", { d: `M${x(end)} ${y - 6}v12l${7 * Math.sign(end)} -6z`, fill: SOFT });
    }
    rule(svg, x(total * shrink), y - 8, x(total * shrink), y + 8, INK, 2);
    draw(svg, "text", { x: width, y: y + 4, "text-anchor": "end" }, figure(Number(total.toFixed(2)) + 0));
  });
  addKey(box, Object.entries(ITEM_COLOURS).filter((_, item) => rows.some((costs) => Math.abs(costs[item]) > 1e-3)));
}

function drawDispatch(box, course, chosen) {
  const series = chosen.dispatch;
  if (!series.demand) return box.append("No dispatch is stored for this day.");
  const others = Object.keys(series).filter((name) => !(name in SUPPLY_COLOURS) && !["stored", "price", "demand"].includes(name));
  const supplies = [...Object.entries(SUPPLY_COLOURS).filter(([name]) => name in series), ...others.map((name) => [name, "#7B68C8"])];
  const strips = [["stored", "stored, kWh"], ["price", `price, ${course.currency}/kWh`]].filter(([name]) => name in series);
  const bottom = 250 + 88 * strips.length, [svg, width] = canvas(box, bottom + 36, "A day's dispatch");
  const x = scale(0, 24, 50, width - 10), hours = 24 / series.demand.length;
  const stairs = (values, y) => values.flatMap((value, at) => [at, at + 1].map((edge) => `${x(edge * hours)},${y(value)}`));
  const line = (values, y) => draw(svg, "polyline", { points: stairs(values, y).join(" "), fill: "none", stroke: INK });
  xAxis(svg, x, 24, bottom, "hour", [0, 6, 12, 18, 24], String);
  const layers = [1, -1].flatMap((way) => {
    let reached = series.demand.map(() => 0);
    return supplies.map(([name, fill]) => {
      const from = reached;
      reached = from.map((base, at) => base + (way * series[name][at] > 0 ? series[name][at] : 0));
      return { name, fill, from, to: reached };
    });
  });
  const all = [0, ...series.demand, ...layers.flatMap((layer) => layer.to)];
  const y = scale(Math.min(...all), Math.max(...all), 250, 24);
  yAxis(svg, y, 50, width - 10, "kW");
  for (const { name, fill, from, to } of layers) {
    hint(draw(svg, "polygon", { points: [...stairs(to, y), ...stairs(from, y).reverse()].join(" "), fill }), name);
  }
  line(series.demand, y);
  strips.forEach(([name, title], at) => {
    const own = scale(Math.min(0, ...series[name]), Math.max(...series[name]), 338 + 88 * at, 282 + 88 * at);
    yAxis(svg, own, 50, width - 10, title);
    line(series[name], own);
  });
  addKey(box, [...supplies, ["demand", INK]]);
}
