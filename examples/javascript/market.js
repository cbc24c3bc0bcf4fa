// One period of a DSO's market, as a linear program with equations for rows and bounds for limits.
import loadHighs from "highs";
import { Ending } from "./endings.js";

const highs = await loadHighs();
const { optimal, infeasible } = highs.constants.modelStatus;
const PRECISION = 1e-9;
const SAFE_WITHIN = 1e-6;

export const sign = (bid) => (bid.direction === "up" ? 1 : -1);

export class Market {
  #columns = []; // The bids in merit order, then the interface flow, then the grid's state.
  #rows = [];
  #flow;

  constructor(grid, period, bids, schedule) {
    const byName = (a, b) => (a.name > b.name) - (a.name < b.name);
    this.period = period;
    this.bids = bids.toSorted((a, b) => sign(a) * a.price - sign(b) * b.price || byName(a, b));
    for (const bid of this.bids) this.#column(0, bid.volume_mw, { cost: sign(bid) * bid.price });

    const { buses, lines, tie, hasVoltages, baseMva, mvarPerMw } = grid;
    const limit = (kind, element, unit, read = (value) => value) => ({ kind, element, unit, read });
    const balances = (part, perMw) => {
      const rows = new Map([...buses].map(([name, bus]) => [name, this.#row(bus[part](period))]));
      this.bids.forEach((bid, column) => rows.get(bid.bus).terms.set(column, sign(bid) * perMw));
      for (const { bus, mw } of schedule) rows.get(bus).value -= mw * perMw;
      return rows;
    };
    const flowOn = ({ from, to }, rows, most, kind, unit) => {
      const column = this.#column(-most, most, { limit: limit(kind, `${from}-${to}`, unit) });
      rows.get(from).terms.set(column, -1);
      rows.get(to).terms.set(column, 1);
      return column;
    };
    const active = balances("mw", 1);
    this.#flow = this.#column(tie.min_mw, tie.max_mw, {
      limit: limit("interface", tie.dso_bus, "MW"),
    });
    active.get(tie.dso_bus).terms.set(this.#flow, 1);
    const reactive = hasVoltages && balances("mvar", mvarPerMw);
    if (hasVoltages) reactive.get(tie.dso_bus).terms.set(this.#column(-Infinity, Infinity), 1);

    // A bus's level is base × angle, which a line drops by x × MW. Under lindistflow it is
    // base × voltage² / 2, which a line drops by r × MW + x × Mvar.
    const level = (v) => (baseMva * v ** 2) / 2;
    const voltage = (value) => Math.sqrt((2 * Math.max(value, 0)) / baseMva);
    const levels = new Map();
    for (const [name, { vMin, vMax }] of buses) {
      const column = hasVoltages
        ? this.#column(level(vMin), level(vMax), { limit: limit("voltage", name, "p.u.", voltage) })
        : this.#column(-Infinity, Infinity);
      levels.set(name, column);
    }
    this.#row(hasVoltages ? level(tie.v_pu ?? 1) : 0).terms.set(levels.get(tie.dso_bus), 1);
    for (const line of lines) {
      const { terms } = this.#row(0);
      terms.set(levels.get(line.from), -1).set(levels.get(line.to), 1);
      terms.set(flowOn(line, active, line.limitMw, "active", "MW"), hasVoltages ? line.r : line.x);
      if (hasVoltages)
        terms.set(flowOn(line, reactive, line.limitMvar, "reactive", "Mvar"), line.x);
    }
  }

  /** The corners of the least cost, as pairs of an interface flow and a cost. */
  curve() {
    return this.#withModel((model) => {
      const solve = (weight, slope) => {
        this.#columns.forEach(({ cost }, i) => model.changeColCost(i, weight * cost));
        model.changeColCost(this.#flow, -slope);
        const values = this.#solve(model, "no interface flow is safe").colValue;
        return [values[this.#flow], this.#cost(values)];
      };
      const [low, high] = [-1, 1].map((slope) => solve(0, slope)[0]);
      const [left, right] = [low, high].map((flow) => {
        model.changeColBounds(this.#flow, flow, flow);
        return solve(1, 0);
      });
      if (high - low <= PRECISION) return [left];
      model.changeColBounds(this.#flow, low, high);

      // At a chord's slope the optimum is the point farthest below it, if any lies below.
      const points = [left];
      for (const ahead = [right]; ahead.length;) {
        const [a, b] = [points.at(-1), ahead.at(-1)];
        const found = solve(1, slopeOf(a, b));
        if (isCorner(a, found, b)) {
          ahead.push(found);
        } else {
          if (points.length > 1 && !isCorner(points.at(-2), a, b)) points.pop();
          points.push(ahead.pop());
        }
      }
      return points;
    });
  }

  /** The MW of each of `bids` that give this flow at the least cost. */
  clear(flow) {
    return this.#withModel((model) => {
      const failure = `the set point of ${flow} MW is not safe`;
      model.changeColBounds(this.#flow, flow, flow);
      const { colValue, colDual } = this.#solve(model, failure);
      // Only columns with no reduced cost can move for free. Among such ties, flexrelay takes
      // the least volume, with weights that rise along the merit order.
      colValue.forEach((value, i) => {
        if (Math.abs(colDual[i]) > PRECISION) model.changeColBounds(i, value, value);
      });
      this.bids.forEach((_, i) => model.changeColCost(i, 1 + i / this.bids.length));
      const values = this.#solve(model, failure).colValue;
      return this.bids.map(({ volume_mw }, i) =>
        values[i] > PRECISION ? Math.min(values[i], volume_mw) : 0,
      );
    });
  }

  /** A power flow of these activations: the same equations, with no limits. */
  check(mw, operator) {
    const values = this.#withModel((model) => {
      this.#columns.forEach((_, i) =>
        model.changeColBounds(i, mw[i] ?? -Infinity, mw[i] ?? Infinity),
      );
      return this.#solve(model, "the power flow has no solution").colValue;
    });
    const violations = this.#columns.flatMap(({ low, high, limit }, i) => {
      if (!limit) return [];
      const { read, ...what } = limit;
      const [value, nearest] = [values[i], Math.min(Math.max(values[i], low), high)].map(read);
      const excess = Math.abs(value - nearest);
      return excess > SAFE_WITHIN ? [{ operator, ...what, value, limit: nearest, excess }] : [];
    });
    return { activation_cost: this.#cost(mw), flows_mw: [values[this.#flow]], violations };
  }

  #cost(values) {
    return this.bids.reduce((sum, _, i) => sum + this.#columns[i].cost * values[i], 0);
  }

  #column(low, high, { cost = 0, limit } = {}) {
    return this.#columns.push({ low, high, cost, limit }) - 1;
  }

  #row(value) {
    this.#rows.push({ terms: new Map(), value });
    return this.#rows.at(-1);
  }

  #withModel(use) {
    const model = highs.createModel();
    try {
      model.options.set({
        output_flag: false,
        presolve: "off",
        primal_feasibility_tolerance: PRECISION,
        dual_feasibility_tolerance: PRECISION,
      });
      this.#columns.forEach(({ low, high, cost }, i) => {
        model.addVar(low, high);
        model.changeColCost(i, cost);
      });
      for (const { terms, value } of this.#rows) {
        model.addRow(value, value, { indices: [...terms.keys()], values: [...terms.values()] });
      }
      return use(model);
    } finally {
      model.dispose();
    }
  }

  #solve(model, failure) {
    model.run();
    const status = model.getModelStatus();
    if (status === infeasible)
      throw new Ending("infeasible", `in period ${this.period}, ${failure}`);
    if (status !== optimal) throw new Error(`HiGHS ended with the status ${status}`);
    return model.getSolution();
  }
}

const slopeOf = (a, b) => (b[1] - a[1]) / (b[0] - a[0]);

/** Whether the point lies between a and b, and below their chord by more than rounding. */
function isCorner(a, [flow, cost], b) {
  const depth = a[1] + slopeOf(a, b) * (flow - a[0]) - cost;
  return (
    flow - a[0] > PRECISION && b[0] - flow > PRECISION && depth > PRECISION * (1 + Math.abs(cost))
  );
}
