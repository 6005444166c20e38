// Curves and the timeline. Each `create` returns its `draw(cursor)`, where the cursor is a row or null.

// The least of 1, 2 or 5 times a power of ten that is at least `size`.
function roundStep(size) {
  const power = 10 ** Math.floor(Math.log10(size));
  return +([1, 2, 5, 10].find((factor) => factor * power >= size * 0.999) * power).toPrecision(1);
}

function ticks(low, high, count) {
  const step = roundStep((high - low) / count), first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, i) => +((first + i) * step).toPrecision(6));
}

// A canvas with time across it, from `left` pixels on. `paint` fills it; `point` hears of the mouse.
function createStrip(canvas, times, left, point, paint) {
  const end = Math.max(times.at(-1) ?? 0, 0.1), span = () => canvas.clientWidth - left - 12;
  const x = (time) => left + span() * Math.min(1, Math.max(0, time / end));
  const rowAt = (event) => {
    const row = times.findIndex((time) => x(time) >= event.offsetX);
    return times.length ? (row < 0 ? times.length - 1 : row) : null;
  };
  canvas.onpointermove = (event) => point(rowAt(event), false);
  canvas.onclick = (event) => point(rowAt(event), true);
  canvas.onpointerleave = () => point(null, false);
  return (cursor) => {
    const context = canvas.getContext("2d"), bottom = canvas.clientHeight - 18;
    Object.assign(canvas, { width: canvas.clientWidth * devicePixelRatio, height: canvas.clientHeight * devicePixelRatio });
    context.scale(devicePixelRatio, devicePixelRatio);
    const label = (text, textAlign, ...place) =>
      Object.assign(context, { fillStyle: "#9aa4b0", font: "11px system-ui, sans-serif", textAlign }).fillText(text, ...place);
    const box = (fillStyle, ...corners) => Object.assign(context, { fillStyle }).fillRect(...corners);
    for (const time of ticks(0, end, Math.max(1, span() / 60))) label(`${time} s`, "center", x(time), bottom + 15);
    paint({ context, x, left, span: span(), bottom, label, box });
    if (cursor !== null) box("#fff", x(times[cursor]), 0, 1, bottom);
  };
}

// Each of `curves` has `values`, one for each time, and a `colour`.
function createChart(canvas, times, curves, point) {
  const all = curves.flatMap((curve) => [...curve.values]).filter(Number.isFinite);
  const low = all.reduce((a, b) => Math.min(a, b), 0), high = all.reduce((a, b) => Math.max(a, b), low + 1e-3);
  return createStrip(canvas, times, 44, point, ({ context, x, left, span, bottom, label, box }) => {
    const y = (value) => bottom - ((bottom - 8) * (value - low)) / (high - low);
    for (const value of ticks(low, high, 5)) {
      box("#30363d", left, Math.round(y(value)), span, 1);
      label(value, "right", left - 6, y(value) + 4);
    }
    for (const { values, colour } of curves) {
      Object.assign(context, { strokeStyle: colour, lineWidth: 1.4, lineJoin: "round" }).beginPath();
      values.forEach((value, row) => context.lineTo(x(times[row]), y(value)));
      context.stroke();
    }
  });
}

// Each of `lanes` has a `name`, a `colour`, and `spans` of seconds.
function createTimeline(canvas, times, lanes, point) {
  const LANE = 22;
  canvas.style.height = `${lanes.length * LANE + 18}px`;
  return createStrip(canvas, times, 110, point, ({ x, left, span, label, box }) => {
    lanes.forEach(({ name, colour, spans }, lane) => {
      label(name, "right", left - 10, lane * LANE + 14);
      box("#0d1117", left, lane * LANE + 2, span, LANE - 6);
      for (const [from, to] of spans) box(colour, x(from), lane * LANE + 2, Math.max(2, x(to) - x(from)), LANE - 6);
    });
  });
}
