// From a person's values to risks. It mirrors _formula/_recipe.py and _regression/.

class NoRisk extends Error {
  // `expression` is the part that cannot be computed, which tells whose fault it is.
  constructor(expression) {
    super("no risk");
    this.expression = expression;
  }
}

function remainder(a, b) {
  const rest = a % b;
  return rest !== 0 && rest < 0 !== b < 0 ? rest + b : rest;
}

function roundHalfEven(x) {
  return Math.abs(x % 1) === 0.5 ? 2 * Math.round(x / 2) : Math.round(x);
}

// NumPy's functions of these names.
const OPERATIONS = {
  negative: (x) => -x,
  absolute: Math.abs,
  sign: Math.sign,
  square: (x) => x * x,
  sqrt: Math.sqrt,
  cbrt: Math.cbrt,
  floor: Math.floor,
  ceil: Math.ceil,
  trunc: Math.trunc,
  rint: roundHalfEven,
  exp: Math.exp,
  exp2: (x) => 2 ** x,
  expm1: Math.expm1,
  log: Math.log,
  log2: Math.log2,
  log10: Math.log10,
  log1p: Math.log1p,
  sin: Math.sin,
  cos: Math.cos,
  tan: Math.tan,
  arcsin: Math.asin,
  arccos: Math.acos,
  arctan: Math.atan,
  tanh: Math.tanh,
  arcsinh: Math.asinh,
  add: (...values) => values.reduce((a, b) => a + b),
  multiply: (...values) => values.reduce((a, b) => a * b),
  minimum: Math.min,
  maximum: Math.max,
  subtract: (a, b) => a - b,
  divide: (a, b) => a / b,
  floor_divide: (a, b) => (b === 0 ? a / b : Math.round((a - remainder(a, b)) / b)),
  remainder,
  power: (a, b) => (a === 1 ? 1 : a ** b),
  equal: (a, b) => a === b,
  not_equal: (a, b) => a !== b,
  less: (a, b) => a < b,
  less_equal: (a, b) => a <= b,
  greater: (a, b) => a > b,
  greater_equal: (a, b) => a >= b,
  logical_not: (x) => x === 0,
  logical_and: (a, b) => a !== 0 && b !== 0,
  logical_or: (a, b) => a !== 0 || b !== 0,
  bitwise_and: (a, b) => BigInt(a) & BigInt(b),
  bitwise_or: (a, b) => BigInt(a) | BigInt(b),
  where: (test, yes, no) => (test !== 0 ? yes : no),
};

// `person` maps each column's name to its number, and to its position among the levels.
function valueOf(expression, person) {
  if (!Array.isArray(expression)) return expression;
  const [name, ...rest] = expression;
  if (name === "column") return person.get(rest[0]).number;
  if (name === "by_level") return rest[1][person.get(rest[0]).position];
  if (name === "pieces") return pieces(valueOf(rest[0], person), rest[1], rest[2]);
  if (name === "lookup") {
    const at = rest[1].indexOf(valueOf(rest[0], person));
    if (at < 0) throw new NoRisk(expression);
    return rest[2][at];
  }
  if (name === "within") {
    const [x, low, high] = [valueOf(rest[0], person), rest[1], rest[2]];
    const slack = 1e-12 * Math.max(Math.abs(low), Math.abs(high));
    if (x < low - slack || x > high + slack) throw new NoRisk(expression);
    return Math.min(Math.max(x, low), high);
  }
  const operands = rest.map((operand) => valueOf(operand, person));
  if (name.startsWith("bitwise") && !operands.every(Number.isSafeInteger)) {
    throw new NoRisk(expression);
  }
  return Number(OPERATIONS[name](...operands));
}

function pieces(x, knots, coefficients) {
  const piece = knots.filter((knot) => knot <= x).length;
  const offset = x - knots[Math.max(piece - 1, 0)];
  return coefficients[piece].reduceRight((total, next) => total * offset + next, 0);
}

function termOf(expression, person) {
  const value = valueOf(expression, person);
  if (!Number.isFinite(value)) throw new NoRisk(expression);
  return value;
}

const dot = (a, b) => a.reduce((total, value, at) => total + value * b[at], 0);
const expit = (logOdds) => 1 / (1 + Math.exp(-logOdds));

// A Wald interval on the log-odds scale. NaN stands for no value, and `gap` says why.
function riskAt(fit, terms, entry, critical) {
  const none = { risk: NaN, lower: NaN, upper: NaN };
  if (fit.coef === null) return { ...none, gap: "unfitted" };
  const x = [1, ...terms];
  if (entry !== null) {
    const time = fit.age - entry;
    if (Math.abs(time) <= fit.noise) return { risk: 0, lower: 0, upper: 0 };
    if (time < 0) return { ...none, gap: "early" };
    x.push(Math.log(time));
  }
  const logOdds = dot(x, fit.coef);
  const size = x.map(Math.abs);
  if (fit.runaway.some((way) => Math.abs(dot(x, way)) > 1e-6 * dot(size, way.map(Math.abs)))) {
    return { ...none, risk: expit(logOdds), gap: "separated" };
  }
  const margin = critical * Math.sqrt(Math.max(dot(x, fit.covariance.map((row) => dot(row, x))), 0));
  if (!Number.isFinite(logOdds + margin)) throw new NoRisk(null);
  return { risk: expit(logOdds), lower: expit(logOdds - margin), upper: expit(logOdds + margin) };
}

// Pool adjacent values that fall.
function isotonic(values) {
  const blocks = [];
  for (const value of values) {
    let block = { mean: value, count: 1 };
    while (blocks.length && blocks[blocks.length - 1].mean > block.mean) {
      const last = blocks.pop();
      const count = last.count + block.count;
      block = { mean: (last.mean * last.count + block.mean * block.count) / count, count };
    }
    blocks.push(block);
  }
  return blocks.flatMap(({ mean, count }) => Array(count).fill(mean));
}

// A missing limit takes part as the risk itself, and stays missing.
function makeNonDecreasing(rows) {
  const known = rows.filter((row) => !Number.isNaN(row.risk));
  for (const name of ["lower", "upper", "risk"]) {
    const curve = known.map((row) => (Number.isNaN(row[name]) ? row.risk : row[name]));
    isotonic(curve).forEach((value, at) => {
      if (!Number.isNaN(known[at][name])) known[at][name] = value;
    });
  }
}

function risksOf(model, person) {
  const terms = model.terms.map((term) => termOf(term, person));
  const entry = model.entry === null ? null : termOf(model.entry, person);
  const rows = model.ages.map((fit) => ({ fit, ...riskAt(fit, terms, entry, model.critical) }));
  if (model.monotone) makeNonDecreasing(rows);
  return rows;
}
