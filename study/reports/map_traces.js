// What Plotly draws of a scene: one period, one side of the market and one measure.

const MOST_NAMED_BUSES = 40,
  MOST_NAMED_SUBSTATIONS = 12,
  MOST_DOTS = 1000;
const VOLTAGE_COLOURS = [
  [0, "#0072b2"],
  [0.5, "#f4f4f4"],
  [1, "#d55e00"],
];

/** Plotly reads tags and entities in a text. */
const literal = (text) => text.replace(/[&<>]/g, (sign) => `&#${sign.charCodeAt(0)};`);
const shortened = (name, most) =>
  name.length <= most ? name : `${name.slice(0, most / 2)}…${name.slice(1 - most / 2)}`;

function dots(elements, marker, more = {}) {
  const [x, y] = [0, 1].map((axis) => elements.map(({ at }) => at[axis]));
  return { x, y, mode: "markers", marker, showlegend: "name" in more, ...more };
}

function paths(elements, line, more = {}) {
  const [x, y] = [0, 1].map((i) =>
    elements.flatMap(({ path }) => [...path.map((p) => p[i]), null]),
  );
  return {
    x,
    y,
    mode: "lines",
    line: { simplify: false, ...line },
    showlegend: "name" in more,
    ...more,
  };
}

function labels(elements, text, textposition, color) {
  const more = { mode: "markers+text", text, textposition, textfont: { size: 11, color } };
  return dots(elements, { size: 9, opacity: 0 }, more);
}

function mapTraces(scene, shown, looks) {
  const { period, side, measure, chosen } = shown,
    { colours } = looks;
  const value = (element, key) => cell(element.grid[side]?.[key], period, element.i);
  const buses = scene.inSight(scene.buses),
    edge = { color: colours.ink, width: 1 };
  const size = buses.length <= 60 ? 13 : buses.length <= 400 ? 8 : 5;
  const thick = buses.length <= 400 ? 1.4 : 0.9;
  const glow = { color: "#ffe27a", width: 14 };
  const traces = [
    chosen?.kind === "bus"
      ? dots([chosen], { color: glow.color, size: 26 })
      : paths(chosen ? [chosen] : [], glow),
  ];

  // Beside another measure, only the lines that bind keep their colour.
  const band = (line) => {
    const own = value(line, "band");
    return measure === "loading" || own >= looks.atItsLimit ? own : null;
  };
  traces.push(
    paths(
      scene.lines.filter((x) => band(x) === null),
      { color: "#c4c4c4", width: 1.5 },
    ),
  );
  looks.bands.forEach(({ name, color, linewidth, linestyle }, i) => {
    const line = { color, width: thick * linewidth, dash: linestyle ? "dot" : "solid" };
    traces.push(
      paths(
        scene.lines.filter((x) => band(x) === i),
        line,
        { name },
      ),
    );
  });
  traces.push(...substationTraces(scene, value, colours));

  if (measure === "voltage") {
    const reach = scene.voltageReach,
      scale = { colorscale: VOLTAGE_COLOURS, cmin: 1 - reach, cmax: 1 + reach };
    traces.push(
      coloured(
        scene.buses,
        (bus) => value(bus, "v_pu"),
        size,
        () => scale,
      ),
    );
  } else if (measure.startsWith("price")) {
    const layer = measure.split(" ")[1];
    const price = ({ grid, i }) =>
      cell(layer ? grid.prices[layer] : Object.values(grid.prices)[0], period, i);
    // A range of at least 1 €/MWh keeps rounding from looking like a difference.
    const scale = ([low, high]) => {
      const spare = Math.max(0, 1 - (high - low)) / 2;
      return { colorscale: "Viridis", cmin: low - spare, cmax: high + spare };
    };
    traces.push(coloured(scene.buses, price, size, scale));
  } else if (buses.length <= MOST_DOTS) {
    traces.push(dots(buses, { color: colours.ink, size: size > 8 ? 6 : 3 }));
  }
  if (measure === "activations") traces.push(...activationTraces(scene, period, edge));

  const overloads = scene.lines.filter((line) => band(line) === looks.overloaded);
  traces.push(
    dots(overloads, {
      symbol: "x",
      size: Math.max(size - 2, 7),
      color: colours.broken,
      line: edge,
    }),
  );
  const diamond =
    measure === "loading"
      ? { symbol: "diamond", size: Math.max(size - 2, 6), color: colours.voltage, line: edge }
      : { symbol: "diamond-open", size: size + 6, color: colours.voltage, line: { width: 2 } };
  traces.push(
    dots(
      scene.buses.filter((bus) => value(bus, "bad_voltage")),
      diamond,
      { name: "voltage broken" },
    ),
  );
  const marks = scene.marks(period, side).filter((mark) => mark.element);
  const ring = { symbol: "circle-open", size: 26, color: colours.broken, line: { width: 3 } };
  for (const [unmendable, name] of [
    [true, "cannot be mended"],
    [false, "another limit broken"],
  ]) {
    const own = marks.filter((mark) => (mark.side === "unmendable") === unmendable);
    traces.push(
      dots(
        own.map((mark) => mark.element),
        ring,
        { name },
      ),
    );
  }
  // Grids that are drawn together crowd into small parts of the map.
  if (buses.length <= MOST_NAMED_BUSES / Math.min(scene.grids.length, 3)) {
    const named = uncrowded(buses, (bus) => 7 * Math.min(bus.name.length, 14), 13);
    traces.push(
      labels(
        named,
        named.map((bus) => literal(shortened(bus.name, 14))),
        "top right",
        "#555",
      ),
    );
  }
  return traces.filter((trace) => trace.x.length);
}

/** Those whose labels, of this width and height, cover no earlier one. */
function uncrowded(elements, width, height) {
  const kept = [];
  for (const own of elements) {
    const covers = (other) => {
      const gap = own.at[0] - other.at[0];
      return gap < width(other) && -gap < width(own) && Math.abs(own.at[1] - other.at[1]) < height;
    };
    if (!kept.some(covers)) kept.push(own);
  }
  return kept;
}

function coloured(buses, value, size, scale) {
  const known = buses.filter((bus) => value(bus) !== null),
    color = known.map(value);
  const colorbar = {
    orientation: "h",
    thickness: 10,
    len: 0.9,
    y: 0,
    yanchor: "top",
    ypad: 2,
    outlinewidth: 0,
  };
  const line = { color: "#555", width: size > 5 ? 1 : 0.4 };
  return dots(known, { color, size, line, colorbar, ...scale(extent(color)) });
}

function substationTraces(scene, value, colours) {
  const known = scene.substations.filter((own) => value(own, "substation_mw") !== null);
  const isInward = (own) => value(own, "substation_mw") >= 0;
  const heads = known.map(({ path: [a, b] }) => ({
    at: a.map((px, i) => 0.42 * px + 0.58 * b[i]),
  }));
  const angle = known.map((own) => 90 - (own.angle * 180) / Math.PI + 180 * isInward(own));
  const inSight = scene.inSight(known);
  const named = inSight.length <= MOST_NAMED_SUBSTATIONS ? uncrowded(inSight, () => 70, 26) : [];
  const text = named.map((own) => {
    const flow = figures(Math.abs(value(own, "substation_mw")));
    return `${isInward(own) ? "from" : "to"} ${literal(shortened(own.name, 14))}<br>${flow} MW`;
  });
  const sides = named.map((own) => (Math.sin(own.angle) >= 0 ? "top center" : "bottom center"));
  const color = colours.station;
  return [
    paths(known, { color, width: 2 }),
    dots(heads, { symbol: "triangle-up", size: 12, color, angle }),
    dots(known, { symbol: "square", size: 8, color }, { name: "substation" }),
    labels(named, text, sides, "#00694c"),
  ];
}

/** A triangle's area is its MW, on one scale for all periods. */
function activationTraces(scene, period, line) {
  const sums = (row, share) => {
    const found = new Map();
    for (const grid of scene.grids) {
      for (const [bus, , mw, mvar] of grid.activations[row]) {
        const key = `${grid.operator} bus ${bus}`,
          own = share(mw, mvar);
        if (own > 0) found.set(key, (found.get(key) ?? 0) + own);
      }
    }
    return found;
  };
  const kinds = [
    ["up", "triangle-up", "#0072b2", (mw) => mw],
    ["down", "triangle-down", "#e69f00", (mw) => -mw],
  ];
  scene.mostMw ??= extent(
    scene.run.periods.flatMap((_, row) =>
      kinds.map((kind) => extent(sums(row, kind[3]).values())[1]),
    ),
  )[1];
  const buses = (found) => [...found.keys()].map((key) => scene.byKey.get(key));
  const reactive = buses(sums(period, (_, mvar) => Math.abs(mvar)));
  const largest = scene.buses.length <= 400 ? 34 : 18;
  return [
    dots(reactive, { symbol: "square-open", size: 12, color: "#555" }, { name: "Mvar" }),
    ...kinds.map(([name, symbol, color, share]) => {
      const found = sums(period, share);
      const size = [...found.values()].map((mw) =>
        Math.max(7, largest * Math.sqrt(mw / scene.mostMw)),
      );
      return dots(buses(found), { symbol, size, color, line, opacity: 0.85 }, { name });
    }),
  ];
}
