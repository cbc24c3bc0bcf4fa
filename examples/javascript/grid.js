// A DSO's tables, as a grid with each period's net loads.
import { existsSync } from "node:fs";
import { join } from "node:path";
import { badInput } from "./endings.js";
import { readTable, refuseOtherTables } from "./tables.js";

const LINE_COLUMNS = ["from_bus", "to_bus", "x_pu", "r_pu", "limit_mw", "limit_mvar"];
const BUS_COLUMNS = [
  ...["bus", "v_min_pu", "v_max_pu", "load_mw", "load_mvar", "generation_mw", "imbalance_mw"],
  ...["load_profile", "reactive_profile", "generation_profile", "imbalance_profile"],
];

export function readGrid(folder, { grid_model, base_mva, power_factor }, tie, lastPeriod) {
  refuseOtherTables(folder, ["buses.csv", "lines.csv", "profiles.csv"]);
  const profiles = readProfiles(folder, lastPeriod);
  const buses = new Map();
  for (const row of readTable(folder, "buses.csv", BUS_COLUMNS)) {
    if (buses.has(row.text("bus"))) throw row.fault("this bus is listed twice");
    buses.set(row.text("bus"), readBus(row, profiles));
  }
  const lines = readTable(folder, "lines.csv", LINE_COLUMNS).map((row) => {
    const [from, to] = [row.text("from_bus"), row.text("to_bus")];
    if (!buses.has(from) || !buses.has(to) || from === to) throw row.fault("needs two known buses");
    const [limitMw, limitMvar] = ["limit_mw", "limit_mvar"].map((c) => row.number(c, Infinity));
    if (limitMw < 0 || limitMvar < 0) throw row.fault("a limit is negative");
    return { from, to, x: row.number("x_pu"), r: row.number("r_pu", 0), limitMw, limitMvar };
  });
  if (!buses.has(tie.dso_bus)) throw badInput(`buses.csv lacks the interface's ${tie.dso_bus}`);
  const hasVoltages = grid_model === "lindistflow";
  const { islands, loops } = shape(buses, lines);
  if (islands > 1) throw badInput("the lines do not join all buses");
  if (hasVoltages && loops > 0) throw badInput("a lindistflow grid must be radial");
  if (
    shape(
      buses,
      lines.filter((line) => line.x === 0),
    ).loops > 0
  ) {
    throw badInput("a loop is made wholly of lines with x_pu = 0");
  }
  const mvarPerMw = Math.tan(Math.acos(power_factor));
  return { buses, lines, tie, hasVoltages, baseMva: base_mva, mvarPerMw };
}

function readProfiles(folder, lastPeriod) {
  if (!existsSync(join(folder, "profiles.csv"))) return [];
  const rows = readTable(folder, "profiles.csv");
  rows.sort((a, b) => a.number("period") - b.number("period"));
  if (rows.length !== lastPeriod || rows.some((row, i) => row.number("period") !== i + 1)) {
    throw badInput(`profiles.csv needs one row for each period from 1 to ${lastPeriod}`);
  }
  return rows;
}

function readBus(row, profiles) {
  const series = (column, profileColumn, fallback = null) => {
    const [value, profile] = [row.number(column, 0), row.text(profileColumn, fallback)];
    if (profile === null) return () => value;
    if (!profiles[0]?.cells.has(profile)) throw row.fault(`there is no profile ${profile}`);
    return (period) => value * profiles[period - 1].number(profile);
  };
  const load = series("load_mw", "load_profile");
  const generation = series("generation_mw", "generation_profile");
  const imbalance = series("imbalance_mw", "imbalance_profile");
  return {
    mw: (period) => load(period) + imbalance(period) - generation(period),
    mvar: series("load_mvar", "reactive_profile", row.text("load_profile", null)),
    vMin: row.number("v_min_pu", 0.9),
    vMax: row.number("v_max_pu", 1.1),
  };
}

function shape(buses, lines) {
  const joined = new Map();
  const root = (bus) => {
    while (joined.has(bus)) bus = joined.get(bus);
    return bus;
  };
  for (const { from, to } of lines) if (root(from) !== root(to)) joined.set(root(to), root(from));
  return { islands: buses.size - joined.size, loops: lines.length - joined.size };
}
