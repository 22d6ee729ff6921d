// Read the form and show the result. Names and levels are only ever set as text.

const byId = (id) => document.getElementById(id);
const MODEL = JSON.parse(byId("model").textContent);
const FIELDS = MODEL.fields.map((field, at) => ({
  ...field,
  control: byId(`field-${at}`),
  flag: byId(`field-${at}-flag`),
}));
const START = byId("start"); // only if there are several start ages
const GAPS = {
  unfitted: "the model could not be fitted",
  early: "before entry",
  separated: "none: do not trust this risk",
};

// By what factor a number misses a range: 1 if it lies inside.
function missedBy(number, [low, high]) {
  if (number < 0) return missedBy(-number, [-high, -low]);
  return high > 0 ? Math.max(1, low / number, number / high) : Infinity;
}

// In 1.200 or 1,200 the mark may group thousands. It is taken for a decimal mark only if the fitted
// range speaks clearly for that: the larger reading misses it by over twice as much (a rule of thumb).
function mayBeThousands(text, number, range) {
  if (!/^[+-]?[1-9]\d{0,2}[.,]\d{3}$/.test(text)) return false;
  return !range || missedBy(1000 * number, range) <= 2 * missedBy(number, range);
}

// Either {number, position}, or {fault}, or nothing while the field is empty.
function readField({ control, isChoice, numbers, range }) {
  const text = control.value.trim().replace("\u2212", "-");
  if (text === "") return {};
  if (isChoice) return { position: Number(text), number: numbers ? numbers[Number(text)] : NaN };
  const number = Number(text.replace(",", "."));
  const isNumber = /^[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?$/i.test(text) && Number.isFinite(number);
  if (!isNumber) return { fault: "Write a number, such as 12.5, without a unit." };
  if (!mayBeThousands(text, number, range)) return { number };
  // With three decimals the advice would be queried in its turn.
  const decimal = text.endsWith("0") ? number : number.toFixed(4);
  const mark = text.includes(",") ? "comma" : "point";
  return { fault: `Write ${text.replace(/[.,]/, "")} or ${decimal}: the ${mark} could mean either.` };
}

function setFlag(field, text, isInvalid) {
  field.flag.textContent = text;
  field.control.setAttribute("aria-invalid", isInvalid);
}

function reads(expression, name) {
  if (!Array.isArray(expression) || typeof expression[0] !== "string") return false;
  if (expression[0] === "column" || expression[0] === "by_level") return expression[1] === name;
  return expression.some((operand) => reads(operand, name));
}

function percent(risk) {
  if (risk === 0) return "0%";
  if (risk < 0.0001) return "<0.01%";
  if (risk > 0.999) return ">99.9%";
  return `${(100 * risk).toFixed(risk < 0.01 ? 2 : 1)}%`;
}

// Many people read a count more surely than a percentage.
function frequency(risk) {
  if (risk < 0.001) return "fewer than 1 in 1,000";
  if (risk > 0.99) return "more than 99 in 100";
  return risk < 0.05 ? `about ${Math.round(1000 * risk)} in 1,000` : `about ${Math.round(100 * risk)} in 100`;
}

const namesOf = (fields) => fields.map((field) => field.label).join(", ");
const daggerOf = (row) => (row.fit.isDoubtful ? " †" : "");
const intervalOf = (row) => GAPS[row.gap] || `${percent(row.lower)} to ${percent(row.upper)}`;

function element(name, text) {
  const made = document.createElement(name);
  made.textContent = text;
  return made;
}

function tableRow(row) {
  const line = element("tr", "");
  const risk = Number.isNaN(row.risk) ? "–" : percent(row.risk);
  line.append(element("th", row.fit.label + daggerOf(row)), element("td", risk), element("td", intervalOf(row)));
  line.firstChild.scope = "row";
  // With every digit, for those who check the page against the model.
  Object.assign(line.dataset, { age: row.fit.age, risk: row.risk, lower: row.lower, upper: row.upper });
  return line;
}

// No earlier person's numbers stay on the page.
function showOnly(message) {
  byId("headline").textContent = message;
  byId("frequency").textContent = byId("caution").textContent = "";
  byId("result").hidden = true;
  byId("risks").tBodies[0].replaceChildren();
}

function showRisks(rows, outside, since) {
  const known = rows.filter((row) => !Number.isNaN(row.risk));
  if (!known.length) {
    return showOnly(`There is no risk to show: the entry is after every ${MODEL.clock} that was fitted.`);
  }
  const sound = known.filter((row) => !row.gap && !row.fit.isDoubtful && row.risk > 0);
  const main = sound.pop() || known[known.length - 1];
  const interval = main.gap ? "no interval" : `95% confidence interval ${intervalOf(main)}`;
  const cautions = [
    outside.length && `Outside the range in the study: ${namesOf(outside)}. These risks are extrapolated, and may be far off.`,
    rows.some((row) => row.gap === "separated") &&
      "Where there is no interval, nobody or everybody like this person had the event in the cohort. Do not trust the risk there.",
    known.some((row, at) => at > 0 && !row.gap && !known[at - 1].gap && row.risk < known[at - 1].risk) &&
      `A true risk cannot fall. These estimates do, because each ${MODEL.clock} is estimated with some error.`,
    main.fit.isDoubtful && "† This risk is in doubt: see the cautions below.",
  ];
  byId("headline").replaceChildren(element("b", percent(main.risk)), `${START ? ` from ${since} to` : " by"} ${main.fit.when}${daggerOf(main)} (${interval})`);
  byId("frequency").textContent = main.gap ? "" : `That is ${frequency(main.risk)} people like this.`;
  byId("caution").textContent = cautions.filter(Boolean).join(" ");
  byId("risks").tBodies[0].replaceChildren(...rows.map(tableRow));
  byId("result").hidden = false;
  drawChart(byId("chart"), rows, MODEL.axis);
}

function update() {
  const [person, empty, wrong, outside] = [new Map(), [], [], []];
  const fit = MODEL.fits[START ? START.value : 0];
  for (const part of document.querySelectorAll("[data-start]")) part.hidden = part.dataset.start !== START.value;
  if (!fit) empty.push({ label: START.labels[0].textContent });
  for (const [at, field] of FIELDS.entries()) {
    const { range, positions } = fit ? fit.fields[at] : {};
    const value = readField(field);
    if (positions && "position" in value) value.position = positions[value.position];
    if (value.position === null) value.fault = `Nobody in the study had this at ${fit.since}.`;
    const [low, high] = (!field.isChoice && range) || [-Infinity, Infinity];
    const isOutside = value.number < low || value.number > high;
    setFlag(field, value.fault || (isOutside ? "Outside the range in the study." : ""), "fault" in value);
    if (value.fault) wrong.push(field);
    else if (!("number" in value)) empty.push(field);
    if (isOutside) outside.push(field);
    person.set(field.name, value);
  }
  if (wrong.length) return showOnly(`Correct the value of ${namesOf(wrong)}.`);
  if (empty.length) return showOnly(`To see the risk, fill in ${namesOf(empty)}.`);
  try {
    showRisks(risksOf(fit, person), outside, fit.since);
  } catch (error) {
    showOnly("The model has no risk for these values.");
    if (!(error instanceof NoRisk)) throw error;
    const used = FIELDS.filter((field) => reads(error.expression, field.name));
    for (const field of used) setFlag(field, "The model cannot be computed with this value.", true);
    if (used.length) byId("headline").append(` Check ${namesOf(used)}.`);
  }
}

function exampleOf({ isChoice, isEntry, range, typical }) {
  // Three decimals could be queried as thousands.
  if (typical !== null) return String(typical).replace(/^-?[1-9]\d{0,2}\.\d{3}$/, "$&0");
  // An older model knows only the range.
  if (isChoice) return "0";
  if (!range || range[0] === range[1]) return range ? range[0] : 1;
  const [low, high] = range;
  // The middle of a skewed range, such as a laboratory value's, would be an extreme person.
  if (!isEntry && low > 0 && high > 50 * low) return Number(Math.sqrt(low * high).toPrecision(1));
  const step = roundStep((high - low) / 20);
  return Number((step * Math.round((low + high) / 2 / step)).toPrecision(12));
}

function fill(valueOfField) {
  for (const field of FIELDS) field.control.value = valueOfField(field);
  if (START) START.value = valueOfField === exampleOf ? START.value || "0" : "";
  byId("about-example").hidden = valueOfField !== exampleOf;
  update();
}

byId("form").addEventListener("input", update);
byId("form").addEventListener("input", () => (byId("about-example").hidden = true));
byId("form").addEventListener("change", update);
byId("form").addEventListener("submit", (event) => event.preventDefault());
byId("example")?.addEventListener("click", () => fill(exampleOf));
byId("clear")?.addEventListener("click", () => fill(() => ""));
// A browser may restore the form, and the chart's width follows the window's.
window.addEventListener("pageshow", update);
let width = window.innerWidth;
window.addEventListener("resize", () => {
  if (width !== window.innerWidth) update();
  width = window.innerWidth;
});
update();
