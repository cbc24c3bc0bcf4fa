// The names and figures beside the map. Names enter the page as text, and never as markup.

const MOST_SENTENCES = 6;

function node(tag, content, className = "") {
  const made = Object.assign(document.createElement(tag), { className });
  made.append(...[content].flat());
  return made;
}

/** A row has a title, and a function that gives its text on a side of the market, or null. */
function sidesTable(sides, rows) {
  const lines = rows
    .map(([title, text]) => [title, sides.map(text)])
    .filter(([, cells]) => cells.some((own) => own !== null))
    .map(([title, cells]) =>
      node("tr", [node("td", title), ...cells.map((x) => node("td", x ?? "", "n"))]),
    );
  const head = node(
    "tr",
    ["", ...sides].map((side) => node("th", side, "n")),
  );
  return node("table", sides.length > 1 && lines.length ? [head, ...lines] : lines);
}

const known = (value, text) => (value === null || !isFinite(value) ? null : text(value));
const percent = (loading) => known(loading, (own) => `${fixed(100 * own, 1)} %`);
const perUnit = (voltage) => known(voltage, (own) => fixed(own, 4));

function sentences(texts, className) {
  const more = texts.length - MOST_SENTENCES;
  const shown =
    more > 1 ? [...texts.slice(0, MOST_SENTENCES), `… and ${figures(more)} more.`] : texts;
  return shown.map((text) => node("p", text, className));
}

function readout(scene, shown, looks) {
  const { period, side, chosen } = shown;
  const marks = scene.marks(period, side).filter((mark) => !chosen || mark.element === chosen);
  const texts = marks.map(
    (mark) => (mark.side === "unmendable" ? "Cannot be mended in " : "In ") + mark.text,
  );
  const describe = { line: lineReadout, bus: busReadout, substation: substationReadout }[
    chosen?.kind
  ];
  const [title, ...parts] = (describe ?? overview)(scene, shown, looks);
  return [node("h4", title), ...sentences(texts, "broken"), ...parts];
}

const valueOf = ({ period, chosen }, key, side) => cell(chosen.grid[side]?.[key], period, chosen.i);
const figureRow = (shown, title, key) => [
  title,
  (side) => known(valueOf(shown, key, side), figures),
];

function lineReadout(scene, shown, looks) {
  const { chosen, sides } = shown,
    [from, to] = chosen.ends.map((bus) => bus.name);
  const state = (side) => {
    const band = valueOf(shown, "band", side);
    return band === 0 || band >= looks.atItsLimit ? looks.bands[band].name : null;
  };
  return [
    `Line ${chosen.name}`,
    sidesTable(sides, [
      ["loading", (side) => percent(valueOf(shown, "loading", side))],
      ["", state],
      figureRow(shown, "fullest phase", "fullest_phase"),
      figureRow(shown, "flow MW", "flow_mw"),
      figureRow(shown, "flow Mvar", "flow_mvar"),
      ...["MW", "Mvar", "MVA"].map((x) =>
        figureRow(shown, `limit ${x}`, `limit_${x.toLowerCase()}`),
      ),
    ]),
    node(
      "p",
      `In ${chosen.grid.operator}. A positive flow runs from bus ${from} to bus ${to}.`,
      "note",
    ),
  ];
}

function busReadout(scene, shown) {
  const { chosen, period, sides } = shown,
    { grid } = chosen;
  const prices = Object.entries(grid.prices).map(([layer, table], _, all) =>
    known(
      cell(table, period, chosen.i),
      (price) => `Price${all.length > 1 ? ` in Layer ${layer}` : ""}: ${fixed(price, 2)} €/MWh`,
    ),
  );
  const activations = grid.activations[period]
    .filter(([bus]) => bus === chosen.i)
    .map(([, name, mw, mvar]) => {
      const active = mw && `${figures(Math.abs(mw))} MW ${mw > 0 ? "up" : "down"}`;
      const reactive =
        mvar && `${figures(Math.abs(mvar))} Mvar ${mvar > 0 ? "injected" : "absorbed"}`;
      return `${name}: ${[active, reactive].filter(Boolean).join(", ")}`;
    });
  const voltageRow = (title, key) => [title, (side) => perUnit(valueOf(shown, key, side))];
  return [
    `Bus ${chosen.name}`,
    sidesTable(sides, [
      voltageRow("voltage p.u.", "v_pu"),
      ["", (side) => (valueOf(shown, "bad_voltage", side) ? "broken" : null)],
      ...[1, 2, 3].map((phase) => voltageRow(`phase ${phase}`, `v${phase}_pu`)),
      voltageRow("upper limit", "v_max_pu"),
      voltageRow("lower limit", "v_min_pu"),
    ]),
    ...sentences(prices.filter(Boolean)),
    ...sentences(activations),
    node("p", `In ${grid.operator}.`, "note"),
  ];
}

function substationReadout(scene, shown) {
  const { chosen, sides } = shown;
  return [
    `Substation at bus ${chosen.bus.name}`,
    sidesTable(sides, [figureRow(shown, "flow MW", "substation_mw")]),
    node("p", `A positive flow runs from ${chosen.name} to ${chosen.grid.operator}.`, "note"),
  ];
}

function overview(scene, { period, sides, side }, looks) {
  const row = (key, own) =>
    scene.grids.flatMap((x) => x[own]?.[key]?.[period] ?? x[own]?.[key]?.[0] ?? []);
  const voltages = (own) => ["v_pu", "v1_pu", "v2_pu", "v3_pu"].flatMap((key) => row(key, own));
  const count = (key, value) => (own) =>
    row(key, own).some((x) => x !== null)
      ? figures(row(key, own).filter((x) => x === value).length)
      : null;
  const loading = (line) => cell(line.grid[side]?.loading, period, line.i) ?? -1;
  const worst = scene.lines.reduce((a, b) => (loading(b) > loading(a) ? b : a));
  const volumes = scene.grids.flatMap((grid) => grid.activations[period].map((own) => own[2]));
  const activated = [
    ["up", 1],
    ["down", -1],
  ]
    .map(([way, sign]) => [way, volumes.reduce((sum, mw) => sum + Math.max(sign * mw, 0), 0)])
    .filter(([, mw]) => mw)
    .map(([way, mw]) => `${figures(mw, { maximumSignificantDigits: 3 })} MW ${way}`);
  const isLost = row("band", side).every((band) => band === null);
  return [
    scene.view.name,
    sidesTable(sides, [
      ["highest loading", (own) => percent(extent(row("loading", own))[1])],
      ["lines overloaded", scene.has("loading") ? count("band", looks.overloaded) : () => null],
      ["highest p.u.", (own) => perUnit(extent(voltages(own))[1])],
      ["lowest p.u.", (own) => perUnit(extent(voltages(own))[0])],
      ["voltages broken", count("bad_voltage", 1)],
    ]),
    ...sentences(
      [
        isLost && "No flows are known in this period.",
        loading(worst) >= 0 && `The most loaded line is ${worst.name}.`,
        activated.length && `Activated: ${activated.join(" and ")}.`,
      ].filter(Boolean),
    ),
    node(
      "p",
      "Point at a line or a bus for its figures. A click or a tap holds it. Zoom with + or Ctrl and the wheel, and then drag.",
      "note",
    ),
  ];
}
