// Fills the page from its data. Text only ever goes in through `textContent`.

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent), { summary } = data, { scans, evaluation } = summary;
const COLOURS = { path: "#ff6b4a", reference: "#ffffff", odometry: "#58a6ff", loops: "#56d364", axes: ["#ff7b72", "#56d364", "#58a6ff"], warning: "#e3b341" };
// A merge has visits, and no scans of its own.
const isMerge = !scans.read;
const MOST_LOOPS_LISTED = 200;

function add(parent, tag, textContent = "", color = "") {
  const element = parent.appendChild(Object.assign(document.createElement(tag), { textContent }));
  element.style.color = color;
  return element;
}

function unpack(base64, Type) {
  const text = atob(base64), bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  return new Type(bytes.buffer);
}

const table = unpack(data.rows, Float32Array), width = data.columns.length;
const column = (name) => (["errors", "fixes"].includes(name) ? unpack(data[name], Float32Array) : table.filter((_, i) => data.columns[i % width] === name));
const times = column("t"), path = table.filter((_, i) => ["x", "y", "z"].includes(data.columns[i % width]));
const short = (number) => (Math.abs(number) >= 100 ? number.toFixed(0) : number.toPrecision(3));
// A message's stamps, as seconds from the first pose.
const fromStart = (message) => message.replace(/at t = ([^)]*)\)/g, (_, spans) =>
  `at ${spans.replace(/-?\d+\.\d\d(?!\d)/g, (stamp) => `${Math.max(0, stamp - data.first_time).toFixed(1)} s`)})`);

function fillText() {
  const name = (data.inputs[0] ?? "").split(/[\\/]/).filter(Boolean).pop() ?? "run";
  document.title = `${name} · tilio`;
  const verdict = Object.assign(byId("verdict"), { className: summary.verdict });
  verdict.firstElementChild.textContent = summary.verdict;
  verdict.lastElementChild.textContent = fromStart(summary.verdict_reason) || "Track was held throughout.";
  byId("title").textContent = name + (data.inputs.length > 1 ? ` and ${data.inputs.length - 1} more` : "");
  byId("subtitle").textContent = `${data.inputs[0] ?? ""} · tilio ${data.version}`;
  byId("problems").textContent = [summary.interrupted && "The run was stopped before the bag's end.", summary.evaluation_problem]
    .filter(Boolean).join(" ");
  const figures = [
    !isMerge && [`${scans.registered} of ${scans.read}`, "scans registered"],
    [`${short(summary.path_length_m)} m`, isMerge ? "of path" : `in ${short(summary.duration_s)} s`],
    summary.site && [summary.site.visits.length, summary.site.visits.length === 1 ? "visit" : "visits"],
    [`${short(summary.error_bound_m)} m`, "error bound"],
    !isMerge && [`${short(data.total_ms / Math.max(1, scans.registered))} ms`, "a scan, on average"],
    [summary.warnings.length, summary.warnings.length === 1 ? "warning" : "warnings"],
    "loops" in summary && [summary.loops, summary.loops === 1 ? "loop" : "loops"],
    evaluation && [`${evaluation.ate.rmse.toFixed(3)} m`, `ATE over ${evaluation.pairs} poses`],
    "unaligned_error_m" in summary && [`${summary.unaligned_error_m.toFixed(3)} m`, "error with no alignment"],
    evaluation?.drift && [`${evaluation.drift.translation_percent.toFixed(2)}%`, `drift, over ${evaluation.drift.segments} segments`],
    evaluation?.rpe && [`${evaluation.rpe.rmse.toFixed(3)} m`, "RPE, pose to pose"],
  ];
  for (const [figure, label] of figures.filter(Boolean)) {
    const card = add(byId("figures"), "div");
    add(card, "b", figure);
    add(card, "span", label);
  }
  const list = (id, rows) => rows.forEach(([label, text]) => (add(byId(id), "dt", label), add(byId(id), "dd", text)));
  const loops = (summary.loop_misclosures ?? []).toSorted((a, b) => b.after_m - a.after_m);
  const misclosure = ({ seconds, length_m, before_m, after_m }) =>
    `${seconds[0].toFixed(1)} s to ${seconds[1].toFixed(1)} s, over ${short(length_m)} m: ${before_m.toFixed(3)} m open, now ${after_m.toFixed(3)} m`;
  const statements = [...data.statements];
  if (loops.length) statements.push(["Loops, the widest first", loops.slice(0, MOST_LOOPS_LISTED).map(misclosure).join("\n")]);
  list("statements", statements);
  byId("statement").hidden = !statements.length;
  list("warnings", summary.warnings.map(({ code, message }) => [code, fromStart(message)]));
  if (!summary.warnings.length) add(byId("warnings"), "dd", "None.");
  list("found", [
    ...data.found,
    ["Scans", `${scans.lidar_only} LiDAR-only, ${scans.keyframes} keyframes, ${scans.mapped} in the occupancy map`],
    ...Object.entries(summary.skip_reasons).map(([reason, count]) => ["Skipped", `${count}: ${reason}`]),
  ]);
  byId("settings").textContent = data.settings;
}

function showDistance([from, to]) {
  const [x, y, z] = to ? to.map((value, axis) => value - from[axis]) : [];
  const apart = to && `${Math.hypot(x, y, z).toFixed(2)} m apart: ${Math.hypot(x, y).toFixed(2)} m across, ${z.toFixed(2)} m up`;
  byId("distance").textContent = apart || (from ? "Click a second point." : "");
}

function fillView() {
  const { low, step, stretches } = data.points;
  const points = new Float32Array(unpack(byId("points").textContent, Uint16Array)).map((x, i) => low[i % 3] + x * step[i % 3]);
  const paths = [{ name: "path, in its error bound", xyz: path, bounds: column("bound"), colour: COLOURS.path }];
  if (evaluation) paths.push({ name: "reference", xyz: unpack(data.reference, Float32Array), colour: COLOURS.reference, dash: [5, 5] });
  if (data.odometry) paths.push({ name: "before refining", xyz: unpack(data.odometry, Float32Array), colour: COLOURS.odometry, dash: [2, 3] });
  if (data.loops) paths.push({ name: "loops", xyz: unpack(data.loops, Float32Array), colour: COLOURS.loops, inPairs: true });
  // Poses of two visits are not joined by a line.
  paths[0].isHidden = isMerge;
  data.visits.forEach((places, i) =>
    paths.push({ name: summary.site.visits[i].name, xyz: unpack(places, Float32Array), colour: VISIT_COLOURS[i % VISIT_COLOURS.length], dot: 5 }));
  data.changes.forEach((voxels, i) =>
    voxels && paths.push({ name: ["appeared", "went"][i], xyz: unpack(voxels, Float32Array), colour: ["#56d364", "#f85149"][i], dot: 2 }));
  for (const { name, colour, dash, dot } of paths.filter((it) => !it.isHidden)) add(byId("legend"), "span", `${dot ? "•" : dash ? "╌" : "━"} ${name} `, colour);
  const view = createView(byId("view"), points, paths, showDistance);
  const ways = colourings(points, stretches, unpack(data.shades, Uint32Array), summary.site?.visits.length ?? 1);
  Object.keys(ways).filter((name) => ways[name]).forEach((name) => add(byId("colouring"), "option", name));
  byId("colouring").value = ways.camera ? "camera" : "height";
  byId("colouring").onchange = () => view.colour(ways[byId("colouring").value]());
  byId("colouring").onchange();
  byId("section").onchange = byId("place").oninput = byId("thickness").onchange = () => {
    byId("slice").hidden = !byId("section").checked;
    if (byId("section").checked) view.cutSection(+byId("place").value, +byId("thickness").value);
    else view.endSection();
  };
  byId("reset").onclick = view.reset;
  byId("top").onclick = view.fromAbove;
  byId("ceiling").oninput = (event) => view.cutCeiling(+event.target.value);
  view.cutCeiling((byId("ceiling").value = view.underCeiling));
  return view;
}

function fillGrid() {
  const { resolution, origin, width, runs } = data.grid, canvas = byId("grid");
  if (!width) return;
  const height = runs.reduce((cells, [, length]) => cells + length, 0) / width, image = new ImageData(width, height);
  const pixels = new Uint32Array(image.data.buffer), shades = { 0: 0xfff3ede6, 100: 0xff000000, "-1": 0xff6b625a };
  let cell = 0;
  for (const [value, length] of runs) {
    // Rows rise with y, and a canvas's fall.
    for (const end = cell + length; cell < end; cell++) pixels[(height - 1 - Math.floor(cell / width)) * width + (cell % width)] = shades[value];
  }
  const context = Object.assign(canvas, { width, height }).getContext("2d");
  context.putImageData(image, 0, 0);
  for (let i = 0; i < path.length && !isMerge; i += 3) context.lineTo((path[i] - origin[0]) / resolution, height - (path[i + 1] - origin[1]) / resolution);
  Object.assign(context, { strokeStyle: COLOURS.path }).stroke();
  byId("plan").hidden = false;
  byId("plan").querySelector("span").textContent =
    `· ${short(width * resolution)} by ${short(height * resolution)} m of it; white is free. tilio map export gives all`;
}

// The stretches of time over which `flags` is `value`.
function spansOf(flags, value) {
  const spans = [];
  flags.forEach((flag, row) => {
    if (flag !== value) return;
    if (flags[row - 1] !== value) spans.push([times[row]]);
    spans.at(-1)[1] = times[row + 1] ?? times[row];
  });
  return spans;
}

function fillCharts(view) {
  const draws = [];
  function point(row, clicked) {
    const position = row === null ? null : [...path.subarray(3 * row, 3 * row + 3)];
    view.mark(position);
    if (clicked && position) view.visit(position);
    byId("clock").textContent = row === null
      ? "· point at a moment to see it on the map; click to go there"
      : `· ${times[row].toFixed(1)} s`;
    draws.forEach((draw) => draw(row));
  }
  const lanes = [
    { name: "with the IMU", colour: "#3fb950", spans: spansOf(column("lidar_only"), 0) },
    { name: "LiDAR-only", colour: "#58a6ff", spans: spansOf(column("lidar_only"), 1) },
    { name: "not trusted", colour: "#f85149", spans: spansOf(column("untrusted"), 1) },
    ...summary.warnings.map(({ code }, i) => ({ name: code, colour: COLOURS.warning, spans: data.warning_spans[i] })),
  ];
  draws.push(createTimeline(byId("timeline"), times, lanes.filter((lane, i) => i < 2 || lane.spans.length), point));

  const charts = [
    evaluation && ["Error against the reference, m", ["errors"], (x) => x],
    data.fixes && ["Distance from the GNSS fixes, m", ["fixes"], (x) => x],
    ["Error bound, m", ["bound"], (x) => x],
    ["Speed, m/s", ["speed"], (x) => x],
    ["Points matched, %", ["unmatched"], (x) => 100 * (1 - x)],
    ["Residual, cm", ["residual"], (x) => 100 * x],
    ["Gyro bias, °/s", ["bgx", "bgy", "bgz"], (x) => (x * 180) / Math.PI],
    ["Accel. bias, m/s²", ["bax", "bay", "baz"], (x) => x],
    ["Time per scan, ms", ["ms"], (x) => x],
  ];
  for (const [title, names, convert] of charts.filter(Boolean)) {
    const card = add(byId("charts"), "section"), heading = add(card, "h2", title);
    const curves = names.map((name, i) => {
      const colour = names.length > 1 ? COLOURS.axes[i] : COLOURS.axes[2];
      return { values: column(name).map(convert), colour, axis: names.length > 1 ? "xyz"[i] : "", readout: add(heading, "span", "", colour) };
    });
    draws.push(createChart(add(card, "canvas"), times, curves, point), (row) => {
      for (const { values, axis, readout } of curves) readout.textContent = `${axis} ${row === null ? "" : values[row].toFixed(2)}`;
    });
  }
  addEventListener("resize", () => point(null));
  point(null);
}

fillText();
fillGrid();
const view = fillView();
if (isMerge) ["time", "input"].forEach((id) => (byId(id).hidden = true));
else fillCharts(view);
