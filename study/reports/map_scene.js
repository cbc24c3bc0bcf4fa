// One view of a run: its grids' lines, buses and substations, and where they are on the screen.

const STUB_PX = 38,
  CIRCUIT_GAP_PX = 7,
  MOST_REACH_PU = 0.1;

/** A table has a row for each period, or one for all. What is not known is null. */
const cell = (table, period, i) => (table ? (table[period] ?? table[0])[i] : null);

const figures = (value, digits) =>
  value.toLocaleString("en", digits ?? { maximumFractionDigits: 6 }).replace("-", "−");
const fixed = (value, n) => figures(value, { minimumFractionDigits: n, maximumFractionDigits: n });

function extent(values) {
  let low = Infinity,
    high = -Infinity;
  for (const value of values) {
    if (value !== null) [low, high] = [Math.min(low, value), Math.max(high, value)];
  }
  return [low, high];
}

class Scene {
  constructor(run, view) {
    this.run = run;
    this.view = view;
    this.grids = view.grids.map((number) => run.grids[number]);
    this.buses = [];
    this.lines = [];
    this.substations = [];
    for (const grid of this.grids) this.add(grid);
    this.all = [...this.buses, ...this.lines, ...this.substations];
    this.byKey = new Map(this.all.map((element) => [element.key, element]));
    this.box = [0, 1].map((axis) => extent(this.buses.map((bus) => bus.point[axis])));
  }

  add(grid) {
    const element = (kind, i, name) => ({
      kind,
      i,
      name,
      grid,
      key: `${grid.operator} ${kind} ${i}`,
    });
    const buses = grid.buses.map((name, i) => ({
      ...element("bus", i, name),
      point: grid.points[i],
    }));
    const corridors = new Map();
    grid.links.forEach((link, i) => {
      const corridor = String([...link].sort());
      if (!corridors.has(corridor)) corridors.set(corridor, []);
      const circuits = corridors.get(corridor);
      const line = { ...element("line", i, grid.lines[i]), ends: link.map((bus) => buses[bus]) };
      circuits.push(Object.assign(line, { circuits, circuit: circuits.length }));
      this.lines.push(line);
    });
    grid.substations.forEach(({ bus, other, angle, down }, i) => {
      // Between two grids of one view, a substation is drawn once, at the grid above it.
      if (!down && this.grids.some((x) => x.operator === other)) return;
      this.substations.push({ ...element("substation", i, other), bus: buses[bus], angle });
    });
    this.buses = this.buses.concat(buses);
  }

  has(key) {
    return this.grids.some((grid) => grid.after[key] || grid.before?.[key]);
  }

  /** Those that have something to show, each as its key and its name. */
  measures() {
    const layers = this.grids.map((grid) => Object.keys(grid.prices));
    const prices = layers.some((own) => own.length > 1)
      ? [...new Set(layers.flat())].sort().map((n) => [`price ${n}`, `price in Layer ${n}`])
      : layers.some((own) => own.length) && [["price", "price"]];
    const isActive = this.grids.some((grid) => grid.activations.some((own) => own.length));
    const found = [
      this.has("loading") && ["loading", "loading"],
      this.has("v_pu") && ["voltage", "voltage"],
      ...(prices || []),
      isActive && ["activations", "activations"],
    ].filter(Boolean);
    return found.length ? found : [["loading", "flows"]];
  }

  /** How far a voltage strays from 1 p.u. in any period, so that colours can be compared. */
  get voltageReach() {
    if (!this.reach) {
      const rows = this.grids.flatMap((x) => [...(x.after.v_pu ?? []), ...(x.before?.v_pu ?? [])]);
      const [low, high] = extent(rows.flatMap(extent).filter(isFinite));
      this.reach = Math.min(Math.max(0.01, 1 - low, high - 1), MOST_REACH_PU);
    }
    return this.reach;
  }

  /** The broken limits of a period that no colour shows. */
  marks(period, side) {
    return this.run.marks
      .filter((mark) => mark.period === period && [side, "unmendable"].includes(mark.side))
      .filter((mark) => mark.grid === null || this.view.grids.includes(mark.grid))
      .map((mark) => {
        const key = mark.place && `${this.run.grids[mark.grid].operator} ${mark.place.join(" ")}`;
        return { ...mark, element: this.byKey.get(key) };
      });
  }

  /** Gives every element its place in pixels from the lower left. A map keeps its proportions. */
  project(camera, width, height) {
    const margins = this.margins(),
      sizes = this.box.map(([low, high]) => high - low);
    const room = [width, height].map((px, axis) => px - margins[axis][0] - margins[axis][1]);
    let scale = room.map((px, axis) => px / (sizes[axis] || 1e-9));
    if (this.view.east) {
      const north = Math.min(scale[0] / this.view.east, scale[1]);
      scale = [north * this.view.east, north];
    } else {
      scale = scale.map((own, axis) => (sizes[axis] ? own : 1));
    }
    this.scale = scale.map((own) => own * camera.zoom);
    const middle = ([low, high], i) =>
      (low + high + (margins[i][1] - margins[i][0]) / scale[i]) / 2;
    this.centre = camera.centre ?? this.box.map(middle);
    this.size = [width, height];
    for (const bus of this.buses) {
      bus.at = bus.point.map((x, i) => (x - this.centre[i]) * this.scale[i] + this.size[i] / 2);
      bus.path = [bus.at, bus.at];
    }
    for (const line of this.lines) {
      const [a, b] = line.ends.map((bus) => bus.at);
      const [dx, dy] = [b[0] - a[0], b[1] - a[1]];
      const side = line.ends[0].i < line.ends[1].i ? 1 : -1;
      const gap = side * CIRCUIT_GAP_PX * (line.circuit - (line.circuits.length - 1) / 2);
      const shift = gap / (Math.hypot(dx, dy) || 1);
      const along = (t) => [a[0] + t * dx - shift * dy, a[1] + t * dy + shift * dx];
      line.at = along(0.5);
      line.path = gap ? [a, along(0.15), along(0.85), b] : [a, b];
    }
    for (const own of this.substations) {
      const [x, y] = own.bus.at;
      own.at = [x + STUB_PX * Math.cos(own.angle), y + STUB_PX * Math.sin(own.angle)];
      own.path = [own.bus.at, own.at];
    }
  }

  /** By axis, the pixels that stay free at either end, for names and for outlying substations. */
  margins() {
    return this.box.map(([low, high], axis) => {
      const free = [
        [18, 44],
        [16, 24],
      ][axis];
      for (const { bus, angle } of this.substations) {
        const share = (bus.point[axis] - low) / (high - low);
        const stub = STUB_PX * (axis ? Math.sin(angle) : Math.cos(angle)),
          label = axis ? 36 : 44;
        if (share < 0.2) free[0] = Math.max(free[0], label - stub);
        if (share > 0.8) free[1] = Math.max(free[1], label + stub);
      }
      return free;
    });
  }

  pointAt(pixel) {
    return pixel.map((px, i) => this.centre[i] + (px - this.size[i] / 2) / this.scale[i]);
  }

  inSight(elements) {
    return elements.filter(({ at }) => at.every((px, i) => px >= 0 && px <= this.size[i]));
  }

  /** A bus wins over the lines that end at it, but leaves the middle of a short one to it. */
  nearest([x, y], reach) {
    const distance = ([ax, ay], [bx, by]) => {
      const [dx, dy] = [bx - ax, by - ay];
      const t = Math.max(
        0,
        Math.min(1, ((x - ax) * dx + (y - ay) * dy) / (dx * dx + dy * dy || 1)),
      );
      return Math.hypot(ax + t * dx - x, ay + t * dy - y);
    };
    const closest = (elements) => {
      let best = { away: Infinity };
      for (const element of elements) {
        const { path } = element;
        const away = Math.min(...path.slice(1).map((end, i) => distance(path[i], end)));
        if (away < best.away) best = { element, away };
      }
      return best;
    };
    const bus = closest(this.buses),
      other = closest([...this.lines, ...this.substations]);
    const toMiddle = other.element ? distance(other.element.at, other.element.at) : Infinity;
    if (bus.away <= Math.min(reach, toMiddle)) return bus.element;
    return other.away <= reach ? other.element : null;
  }
}
