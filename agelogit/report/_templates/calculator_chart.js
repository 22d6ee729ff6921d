// The curve and its pointwise confidence intervals, drawn at the size that the page gives them.

function roundStep(least) {
  const unit = 10 ** Math.floor(Math.log10(least));
  return unit * [1, 2, 5, 10].find((digit) => digit * unit >= least);
}

function ticksBetween(low, high, step) {
  const first = Math.ceil(low / step - 1e-9);
  const count = Math.floor(high / step + 1e-9) - first + 1;
  return Array.from({ length: count }, (_, at) => Number(((first + at) * step).toPrecision(12)));
}

// Runs of neighbouring rows that have a value, so that nothing is drawn across a gap.
function runsWith(name, rows) {
  const runs = [[]];
  for (const row of rows) {
    if (Number.isNaN(row[name])) runs.push([]);
    else runs[runs.length - 1].push(row);
  }
  return runs.filter((run) => run.length);
}

function drawChart(svg, rows, axis) {
  const add = (name, attributes, text = "") => {
    const element = svg.appendChild(document.createElementNS(svg.namespaceURI, name));
    for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, value);
    element.textContent = text;
  };
  const { width, height } = svg.getBoundingClientRect();
  const [left, right, top, bottom] = [52, width - 16, 12, height - 42];
  const [first, last] = [rows[0].fit.age, rows[rows.length - 1].fit.age];
  const percents = rows.flatMap((row) => [100 * row.risk, 100 * row.upper]).filter(Number.isFinite);
  const highest = Math.max(...percents, 0.1);
  const step = roundStep(highest / 6);
  const ceiling = step * Math.ceil(highest / step - 1e-9);
  const x = (age) => left + (right - left) * (last > first ? (age - first) / (last - first) : 0.5);
  const y = (risk) => bottom - ((bottom - top) * 100 * risk) / ceiling;
  const points = (run, name) => run.map((row) => [x(row.fit.age), y(row[name])]);

  svg.replaceChildren();
  svg.setAttribute("viewBox", `0 0 ${width} ${height}`);
  for (const tick of ticksBetween(0, ceiling, step)) {
    const level = y(tick / 100);
    add("line", { class: "grid", x1: left, x2: right, y1: level, y2: level });
    add("text", { x: left - 9, y: level + 4, "text-anchor": "end" }, `${tick}%`);
  }
  const ageStep = roundStep((last - first || 1) / Math.max((right - left) / 50, 3));
  for (const tick of last > first ? ticksBetween(first, last, ageStep) : [first]) {
    add("text", { x: x(tick), y: bottom + 19, "text-anchor": "middle" }, tick);
  }
  add("text", { x: (left + right) / 2, y: height - 5, "text-anchor": "middle" }, axis);
  for (const run of runsWith("upper", rows)) {
    const outline = [...points(run, "upper"), ...points(run, "lower").reverse()].join(" ");
    if (run.length > 1) add("polygon", { class: "band", points: outline });
    else add("polyline", { class: "bar", points: outline });
  }
  for (const run of runsWith("risk", rows)) {
    add("polyline", { class: "curve", points: points(run, "risk").join(" ") });
    for (const { fit, risk } of run) {
      const kind = fit.isDoubtful ? "doubtful" : "";
      add("circle", { class: kind, cx: x(fit.age), cy: y(risk), r: rows.length > 40 ? 1.8 : 3 });
    }
  }
}
