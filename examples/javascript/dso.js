// A DSO under the scheme `exact`, with one interface to the TSO.
import { setImmediate as breathe } from "node:timers/promises";
import { main } from "./agent.js";
import { badInput, unsupported } from "./endings.js";
import { isJoint } from "./fingerprint.js";
import { readGrid } from "./grid.js";
import { Market } from "./market.js";

const PLAIN_BID = ["name", "bus", "direction", "volume_mw", "price"];
const IDLE_OPTIONS = ["gap", "max_iterations", "one_by_one", "controls"];
const isSet = (value) => (Array.isArray(value) ? value.length > 0 : Boolean(value));

function findInterface(name, { agents, interfaces, tso }) {
  const { grid_model, security } = agents.get(name);
  const ties = interfaces.filter((tie) => tie.dso === name);
  if (!["dc", "lindistflow"].includes(grid_model)) throw unsupported(`grid_model = ${grid_model}`);
  if (security !== "none") throw unsupported(`security = ${security}`);
  if ([...agents.values()].some(({ role }) => role === "mo"))
    throw unsupported("a day-ahead market");
  if (ties.length !== 1) throw unsupported(`${ties.length} interfaces`);
  if (ties[0].parent !== tso || interfaces.some((tie) => tie.parent === name)) {
    throw unsupported("a cascade of DSOs");
  }
  if (ties[0].subscription.length) throw unsupported("a subscription");
  if ("min_mvar" in ties[0] || "max_mvar" in ties[0]) throw unsupported("min_mvar or max_mvar");
  return ties[0];
}

function accept({ scheme, options, ac_check }) {
  if (scheme !== "exact") throw unsupported(`the scheme ${scheme}`);
  if (ac_check) throw unsupported("an AC check");
  for (const [option, value] of Object.entries(options)) {
    if (IDLE_OPTIONS.includes(option) || value === null) continue;
    if (option !== "settlement" || value !== "bid")
      throw unsupported(`the option ${option} = ${value}`);
  }
}

async function openMarket(mailbox, grid, bidders, period) {
  const [bids, schedule] = [[], []];
  for (const fsp of bidders) {
    const message = await mailbox.read(fsp, "Bids", period);
    if (isSet(message.links)) throw unsupported(`${fsp}'s energy links`);
    if (message.layer_2_bids) throw unsupported(`${fsp}'s layer_2_bids`);
    for (const bid of message.bids) {
      const field = Object.keys(bid).find((key) => !PLAIN_BID.includes(key) && isSet(bid[key]));
      if (field) throw unsupported(`the ${field} of ${fsp}'s bid ${bid.name}`);
      bids.push({ ...bid, fsp });
    }
    schedule.push(...(message.schedule ?? []));
  }
  const refused_bids = bids
    .filter(({ bus }) => !grid.buses.has(bus))
    .map(({ fsp, name, bus }) => ({ fsp, bid: name, cause: `${mailbox.name} has no bus ${bus}` }));
  if (refused_bids.length) throw badInput("a bid is at an unknown bus", { refused_bids });
  const stray = schedule.find(({ bus }) => !grid.buses.has(bus));
  if (stray) throw badInput(`${stray.asset} is scheduled at the unknown bus ${stray.bus}`);
  return new Market(grid, period, bids, schedule);
}

await main("dso", ({ name, scenario, folder }) => {
  const tie = findInterface(name, scenario);
  if (isJoint(scenario)) throw unsupported("grids that are solved together");
  const grid = readGrid(folder, scenario.agents.get(name), tie, scenario.lastPeriod);

  async function play(mailbox, periods, { bidders = [] }) {
    const [markets, curves, awards, reports] = [[], [], [], []];
    for (const period of periods) {
      markets.push(await openMarket(mailbox, grid, bidders, period));
      curves.push({ curve: { points: markets.at(-1).curve() } });
      await breathe(); // The session can resume a connection only between solves.
    }
    mailbox.send(scenario.tso, "CostCurve", periods, curves);

    for (const market of markets) {
      const { flow_mw } = await mailbox.read(scenario.tso, "SetPoint", market.period);
      const mw = market.clear(flow_mw);
      awards.push(market.bids.map((bid, i) => ({ ...bid, mw: mw[i] })).filter((bid) => bid.mw > 0));
      reports.push(market.check(mw, name));
      await breathe();
    }
    const award = ({ name, direction, mw, price }) => ({
      bid: name,
      layer: 1,
      direction,
      mw,
      price,
    });
    for (const fsp of bidders) {
      const messages = awards.map((all) => ({
        awards: all.filter((a) => a.fsp === fsp).map(award),
      }));
      mailbox.send(fsp, "Awards", periods, messages);
    }
    return reports;
  }

  return { accept, play };
});
