// The public file, and the fingerprint by which the broker knows that ours is the same.
import { createHash } from "node:crypto";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { parse } from "smol-toml";

const AGENT = { grid_model: "dc", base_mva: 100, power_factor: 1, security: "none" };
const PERIODS = { count: 1, minutes: 60, carry_charge: false, days: [] };

/** It mends no letter case or spaces. Where they matter, the broker refuses the fingerprint. */
export function readScenario(folder) {
  const file = parse(readFileSync(join(folder, "scenario.toml"), "utf8"));
  const agents = new Map(Object.entries(file.agents).map(([n, a]) => [n, { ...AGENT, ...a }]));
  const tso = [...agents.keys()].find((name) => agents.get(name).role === "tso");
  const interfaces = (file.interfaces ?? []).map((tie) => ({
    ...tie,
    parent: tie.parent ?? tso,
    parent_bus: String(tie.tso_bus ?? tie.parent_bus),
    dso_bus: String(tie.dso_bus),
    subscription: tie.subscription ?? [],
  }));
  const periods = { ...PERIODS, ...file.periods };
  const lastPeriod = periods.count * Math.max(periods.days.length, 1);
  return { name: file.name, agents, tso, interfaces, periods, lastPeriod };
}

/** Whether the grids are solved together, in which every operator must then take part. */
export function isJoint({ agents, tso, interfaces }) {
  const parents = new Map(interfaces.map((tie) => [tie.dso, tie.parent]));
  const above = (name) => (name === tso ? [] : [parents.get(name), ...above(parents.get(name))]);
  const model = (name) => agents.get(name).grid_model;
  const isAc = (name) => model(name) === "ac";
  const isMeshed = (dso) => interfaces.filter((tie) => tie.dso === dso).length > 1;
  const binds = (dso) =>
    (isMeshed(dso) && [dso, ...above(dso)].some(isAc)) ||
    (isAc(dso) && above(dso).some((name) => model(name) !== "dc"));
  return isAc(tso) || [...parents.keys()].some(binds);
}

export function fingerprint({ name, agents, tso, interfaces, periods }) {
  const lines = [["name", name]];
  const byBytes = ([a], [b]) => Buffer.compare(Buffer.from(a), Buffer.from(b));
  for (const [name, a] of [...agents].sort(byBytes)) {
    lines.push(["agent", name, a.role, a.grid_model, a.base_mva, a.power_factor, a.security]);
    if (a.ratings === "power") lines.push(["ratings", a.ratings]);
  }
  for (const tie of interfaces) {
    const ends = [tie.dso, tie.parent === tso ? "" : tie.parent, tie.parent_bus, tie.dso_bus];
    lines.push(["interface", ...ends, tie.min_mw, tie.max_mw, tie.impact, tie.v_pu]);
    if ((tie.min_mvar ?? tie.max_mvar) !== undefined) {
      lines.push(["reactive", tie.min_mvar, tie.max_mvar]);
    }
    if (tie.shared_voltage) lines.push(["shared_voltage"]);
    for (const step of tie.subscription) lines.push(["subscription", step.above_mw, step.penalty]);
  }
  lines.push(["periods", periods.count, periods.minutes, Number(periods.carry_charge)]);
  for (const day of periods.days) lines.push(["day", day.name, day.weight]);
  const text = lines.map((fields) => `${fields.map(spell).join("\t")}\n`).join("");
  return createHash("sha256").update(text).digest("hex");
}

function spell(field) {
  if (typeof field !== "number") return field ?? "";
  const bytes = Buffer.alloc(8);
  bytes.writeDoubleBE(field + 0); // The sum turns -0 into 0.
  return bytes.toString("hex");
}
