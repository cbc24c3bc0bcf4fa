// The map's controls, and what they choose. map_data.py writes what it reads.

const TITLE_PX = 28,
  MOST_ZOOM = 4096;

async function unpacked(stored) {
  const text = atob(stored.textContent),
    bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  return new Response(
    new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip")),
  ).text();
}

class GridMap {
  constructor(figure) {
    this.figure = figure;
    this.looks = JSON.parse(figure.dataset.looks);
    this.plot = figure.querySelector(".plot");
    this.inputs = Object.fromEntries(
      [...figure.querySelectorAll("[name]")].map((input) => [input.name, input]),
    );
    this.runs = [];
    this.side = "after";
    this.camera = { zoom: 1 };
    this.held = this.pointed = null;
  }

  read(number) {
    const stored = this.figure.querySelectorAll("script.run")[number];
    return (this.runs[number] ??= unpacked(stored).then(JSON.parse));
  }

  async open(library) {
    const { run, period } = this.inputs;
    [this.run] = await Promise.all([this.read(run.selectedIndex), library]);
    run.parentNode.hidden = run.length < 2;
    this.measure = this.run.opening.measure;
    this.figure.classList.add("live");
    period.max = this.run.periods.length - 1;
    period.value = this.run.opening.period;
    this.chooseView(this.run.opening.view);
    await this.draw();
    this.listen();
    this.figure.classList.add("drawn");
  }

  async chooseRun() {
    const { run, period } = this.inputs,
      number = run.selectedIndex;
    const chosen = await this.read(number);
    if (number !== run.selectedIndex) return;
    const row = chosen.periods.indexOf(this.run.periods[period.value]);
    this.run = chosen;
    period.max = chosen.periods.length - 1;
    period.value = row < 0 ? chosen.opening.period : row;
    this.chooseView(this.scene.view.name);
  }

  chooseView(name) {
    const { views, opening } = this.run,
      named = (own) => views.find((view) => view.name === own);
    const view = named(name) ?? named(opening.view);
    if (view.name !== this.scene?.view.name) this.camera = { zoom: 1 };
    this.scene = new Scene(this.run, view);
    const fill = (select, options, value) => {
      select.replaceChildren(
        ...options.map(([key, text]) => new Option(text, key, false, key === value)),
      );
      select.parentNode.hidden = options.length < 2;
    };
    fill(
      this.inputs.view,
      views.map((own) => [own.name, own.name]),
      view.name,
    );
    fill(this.inputs.measure, this.scene.measures(), this.measure);
  }

  /** A side that has nothing in this period, or under this measure, gives way to the other. */
  get shown() {
    const { scene } = this,
      period = Number(this.inputs.period.value);
    const measure = this.inputs.measure.value,
      hasBefore = scene.grids.some((grid) => grid.before);
    const sides = !hasBefore
      ? ["after"]
      : this.run.uncleared[period]
        ? ["before"]
        : ["before", "after"];
    const open = ["loading", "voltage"].includes(measure) ? sides : sides.slice(-1);
    const side = open.includes(this.side) ? this.side : open[0];
    const chosen = scene.byKey.get(this.pointed) ?? scene.byKey.get(this.held);
    return { period, measure, hasBefore, sides, open, side, chosen };
  }

  /** However fast the slider moves, only its last place is drawn. */
  redraw() {
    this.frame ??= requestAnimationFrame(() => {
      this.frame = null;
      this.draw();
    });
  }

  draw() {
    const { scene, shown, plot } = this,
      { clientWidth: width, clientHeight: height } = plot;
    if (!width) return;
    const barPx = /^(voltage|price)/.test(shown.measure) ? 38 : 0;
    const bottom = barPx + (width < 560 ? 66 : 36),
      inner = height - TITLE_PX - bottom;
    scene.project(this.camera, width, inner);
    this.showControls(shown);
    this.figure.querySelector(".readout").replaceChildren(...readout(scene, shown, this.looks));
    const axis = (px) => ({ visible: false, range: [0, px] });
    const layout = {
      width,
      height,
      xaxis: axis(width),
      yaxis: axis(inner),
      hovermode: false,
      showlegend: true,
      margin: { l: 0, r: 0, t: TITLE_PX, b: bottom, autoexpand: false },
      font: { family: "DejaVu Sans, Verdana, sans-serif", size: 11, color: this.looks.colours.ink },
      title: {
        text: literal(this.title(shown, width)),
        x: 0.01,
        y: 1 - 8 / height,
        yanchor: "top",
        font: { size: 12 },
      },
      legend: {
        orientation: "h",
        x: 0,
        y: -barPx / inner,
        yanchor: "top",
        itemclick: false,
        itemdoubleclick: false,
      },
      // A finger scrolls the page, until there is more of the map to drag into sight.
      dragmode: this.camera.zoom > 1 && "pan",
    };
    const config = {
      displayModeBar: false,
      doubleClick: false,
      showTips: false,
      showAxisDragHandles: false,
    };
    return Plotly.react(plot, mapTraces(scene, shown, this.looks), layout, config);
  }

  /** A saved view has no controls to say what it shows. A phone has room only for the last part. */
  title({ period, side, measure }, width) {
    const { run, measure: select } = this.inputs,
      { periods, uncleared } = this.run;
    const when = uncleared[period]
      ? " before a market that could not clear"
      : ` ${side} the market`;
    const unit = measure === "voltage" ? " (p.u.)" : measure.startsWith("price") ? " (€/MWh)" : "";
    const what =
      select.selectedOptions[0].text + unit + (/^(loading|voltage)/.test(measure) ? when : "");
    const parts = [
      run.length > 1 && run.value,
      this.scene.view.name,
      periods.length > 1 && periods[period],
    ];
    const whole = `${parts.filter(Boolean).join(", ")}: ${what}`;
    return 6.5 * whole.length < width ? whole : what;
  }

  showControls({ period, side, open, hasBefore, measure }) {
    const { inputs, figure, run, scene } = this,
      count = run.periods.length;
    inputs.time.value = inputs.period.ariaValueText = run.periods[period];
    figure.querySelector(".periods").hidden = count < 2;
    figure.querySelector(".switch").hidden = !hasBefore;
    for (const name of ["before", "after"]) {
      inputs[name].ariaPressed = name === side;
      inputs[name].disabled = !open.includes(name);
    }
    const strip = this.strip(),
      edge = (row) => `${(100 * (row - 0.5)) / (count - 1)}%`;
    const stops = strip.map((colour, row) => `${colour ?? "#fff"} ${edge(row)} ${edge(row + 1)}`);
    figure.querySelector(".strip").style.background = `linear-gradient(to right, ${stops})`;
    figure.querySelector(".remark").textContent = [
      !scene.view.east && "This is a drawing and not a map, as the buses lack coordinates.",
      scene.view.guessed &&
        `Buses without coordinates (${figures(scene.view.guessed)}) stand by their neighbours.`,
      count > 1 &&
        strip.some(Boolean) &&
        "The band under the slider is dark where a period is unsafe or could not clear, and light where the market made it safe.",
      measure === "voltage" &&
        scene.voltageReach === MOST_REACH_PU &&
        "A voltage beyond the scale has the colour of its end.",
      count > 1 && measure.startsWith("price") && "Each period has its own scale of prices.",
      measure === "activations" && "The larger a triangle, the more MW.",
      run.remark,
    ]
      .filter(Boolean)
      .join(" ");
  }

  /** Each period's colour under the slider. */
  strip() {
    const { scene, run, looks } = this;
    return (scene.strip ??= run.periods.map((_, row) => {
      const holds = (table, value) => table && (table[row] ?? table[0]).includes(value);
      const breaks = (state) =>
        holds(state?.band, looks.overloaded) || holds(state?.bad_voltage, 1);
      const isBroken = (side) =>
        scene.grids.some((x) => breaks(x[side])) || scene.marks(row, side).length;
      if (run.uncleared[row] || isBroken("after")) return looks.colours.broken;
      return isBroken("before") ? "#f3c9a8" : null;
    }));
  }

  /** The point under this pixel stays there. */
  zoom(factor, pixel = this.scene.size.map((px) => px / 2)) {
    const { scene } = this,
      zoom = Math.min(Math.max(this.camera.zoom * factor, 1), MOST_ZOOM);
    const kept = this.camera.zoom / zoom;
    const centre = scene.pointAt(pixel).map((x, i) => x + (scene.centre[i] - x) * kept);
    this.camera = zoom > 1 ? { zoom, centre } : { zoom };
    scene.project(this.camera, ...scene.size);
  }

  find(words) {
    const sought = words.trim().toLowerCase(),
      { all } = this.scene;
    const names = (element) =>
      [element.name, `${element.kind} ${element.name}`].map((x) => x.toLowerCase());
    const found =
      sought &&
      (all.find((x) => names(x).includes(sought)) ?? all.find((x) => names(x)[1].includes(sought)));
    [this.held, this.pointed] = [found ? found.key : null, null];
    if (found && this.camera.zoom > 1) this.camera.centre = this.scene.pointAt(found.at);
  }

  listen() {
    const { inputs, plot } = this;
    const on = (target, event, act, options) =>
      target.addEventListener(
        event,
        async (happened) => {
          if ((await act(happened)) !== false) this.redraw();
        },
        options,
      );
    on(inputs.run, "change", () => this.chooseRun());
    on(inputs.view, "change", () => this.chooseView(inputs.view.value));
    on(inputs.measure, "change", () => (this.measure = inputs.measure.value));
    on(inputs.period, "input", () => {});
    on(inputs.find, "input", () => this.find(inputs.find.value));
    for (const side of ["before", "after"]) on(inputs[side], "click", () => (this.side = side));
    on(inputs.in, "click", () => this.zoom(2, this.shown.chosen?.at));
    on(inputs.out, "click", () => this.zoom(0.5));
    on(inputs.whole, "click", () => this.zoom(0));
    on(inputs.save, "click", async () => {
      await this.draw();
      const size = { width: plot.clientWidth, height: plot.clientHeight };
      saveSvg(
        this.figure,
        await Plotly.toImage(plot, { format: "svg", imageDataOnly: true, ...size }),
      );
    });

    const pixel = ({ clientX, clientY }) => {
      const { left, top } = plot.getBoundingClientRect();
      return [clientX - left, this.scene.size[1] + TITLE_PX - (clientY - top)];
    };
    const under = (event) =>
      this.scene.nearest(pixel(event), event.pointerType === "touch" ? 22 : 10)?.key ?? null;
    const point = (key) => key !== this.pointed && void (this.pointed = key);
    on(
      plot,
      "pointermove",
      (event) => event.pointerType !== "touch" && !event.buttons && point(under(event)),
    );
    on(plot, "pointerleave", (event) => !event.buttons && point(null));
    // While Plotly may drag, it covers the page, so that the button comes up elsewhere.
    plot.addEventListener("pointerdown", (event) => (this.press = event), true);
    on(document, "pointercancel", () => Boolean((this.press = null)));
    on(document, "pointerup", ({ clientX, clientY }) => {
      const { press } = this;
      this.press = null;
      if (!press || Math.hypot(clientX - press.clientX, clientY - press.clientY) > 6) return false;
      this.held = under(press);
    });
    on(
      plot,
      "wheel",
      (event) => {
        if (!event.ctrlKey) return false;
        event.preventDefault();
        this.zoom(2 ** Math.max(-0.5, Math.min(0.5, -event.deltaY / 50)), pixel(event));
      },
      { passive: false },
    );
    plot.on("plotly_relayout", () => {
      const middle = ["xaxis", "yaxis"]
        .map((axis) => plot.layout[axis].range)
        .map(([a, b]) => (a + b) / 2);
      this.camera.centre = this.scene.pointAt(middle);
      this.redraw();
    });
    new ResizeObserver(() => plot.clientWidth !== plot.layout.width && this.redraw()).observe(plot);
  }
}

// The page's policy names the library's hash, so that no other script could run this way.
const library = unpacked(document.querySelector("script.plotly")).then((text) =>
  document.head.append(Object.assign(document.createElement("script"), { text })),
);
for (const figure of document.querySelectorAll(".map")) new GridMap(figure).open(library);
