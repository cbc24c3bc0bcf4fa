// What every agent does: say hello, play each piece stage by stage, and say goodbye.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { parseArgs } from "node:util";
import { Ending, Released, unsupported } from "./endings.js";
import { fingerprint, readScenario } from "./fingerprint.js";
import { Mailbox } from "./mailbox.js";
import { Lost, Session } from "./session.js";

/**
 * Plays the agent of the command line's bundle. `prepare({ name, scenario, folder })` reads its
 * data and returns an object with:
 * - `hello`, more fields for that frame, and `warnings` for each report, if it has any;
 * - `accept(start)`, which throws if the piece asks for more than it can do;
 * - `play(mailbox, periods, start)`, which plays a stage and returns each period's report.
 */
export async function main(role, prepare) {
  let session;
  try {
    const { bundle, address, patience } = readCommandLine(role);
    const key = JSON.parse(readFileSync(join(bundle, "agent.key"), "utf8"));
    const scenario = readScenario(bundle);
    session = new Session(address, key, patience);
    await serve(session, role, prepare, {
      name: key.name,
      scenario,
      folder: join(bundle, key.name),
    });
  } catch (error) {
    if (!(error instanceof Released && error.wentWell)) {
      console.error(error.message);
      process.exitCode = 1;
    }
  }
  await session?.close();
  // Left to end by itself, Node 20 can hang while it waits for its background threads.
  process.exit();
}

function readCommandLine(role) {
  const seconds = (text) => ({ type: "string", default: text });
  const options = { wait: seconds("600"), timeout: seconds("10") };
  const { values, positionals } = parseArgs({ options, allowPositionals: true });
  const [bundle, given, ...extra] = positionals;
  const patience = { wait: Number(values.wait), timeout: Number(values.timeout) };
  if (!bundle || extra.length || !(patience.wait >= 0 && patience.timeout >= 0)) {
    throw new Error(`usage: node ${role}.js BUNDLE [HOST:PORT] [--wait S] [--timeout S]`);
  }
  const address = given ?? readFileSync(join(bundle, "address.txt"), "utf8").trim();
  return { bundle, address, patience };
}

async function serve(session, role, prepare, { name, scenario, folder }) {
  const hello = { frame: "Hello", scenario: fingerprint(scenario), program: `${role}.js` };
  let agent;
  try {
    if (scenario.agents.get(name)?.role !== role) throw unsupported(`${name}, which is no ${role}`);
    agent = await prepare({ name, scenario, folder });
    session.send({ ...hello, ...agent.hello });
  } catch (error) {
    session.send({ ...hello, refusal: reportOf(error) });
  }
  for (;;) {
    const frame = await session.receive();
    if (frame.frame === "Release") throw new Released(frame);
    if (frame.frame !== "Start") continue;
    const report = await playPiece(agent, new Mailbox(session, scenario, name), frame).catch(
      reportOf,
    );
    session.send({ frame: "Done", report });
  }
}

async function playPiece(agent, mailbox, start) {
  if (start.factors?.length) throw unsupported("a study's factors");
  agent.accept(start);
  const periods = {};
  for (const stage of stages(start, mailbox.scenario)) {
    const reports = await agent.play(mailbox, stage, start);
    stage.forEach((period, i) => (periods[period] = reports[i]));
  }
  return { ending: "finished", periods, warnings: agent.warnings ?? [] };
}

function stages({ first = 1, span = 0, one_by_one = false }, { periods: { count }, lastPeriod }) {
  let last = span > 0 ? Math.min(first + span - 1, lastPeriod) : lastPeriod;
  if (span > 0 && span < count) last = Math.min(last, Math.ceil(first / count) * count);
  const found = new Map();
  for (let period = first; period <= last; period++) {
    const stage = one_by_one ? (period - 1) % count : 0;
    if (!found.has(stage)) found.set(stage, []);
    found.get(stage).push(period);
  }
  return found.values();
}

function reportOf(error) {
  if (error instanceof Released || error instanceof Lost) throw error;
  console.error(error instanceof Ending ? error.message : error);
  process.exitCode = 1;
  return error instanceof Ending ? error.report : { ending: "crashed", error: String(error) };
}
