// The ways to colour the points. A colour is 0xBBGGRR, as a canvas stores it.

const RAMP = [[52, 84, 160], [38, 150, 178], [84, 200, 150], [196, 224, 110], [255, 236, 170]];
const VISIT_COLOURS = ["#d2a8ff", "#ffa657", "#79c0ff", "#f778ba", "#e3b341"];
const NOT_IN_A_PICTURE = 0x403830;

const RAMP_COLOURS = Uint32Array.from({ length: 256 }, (_, i) => {
  const place = (i / 256) * (RAMP.length - 1), stop = Math.floor(place);
  const mix = (channel) => RAMP[stop][channel] * (stop + 1 - place) + RAMP[stop + 1][channel] * (place - stop);
  return mix(0) | (mix(1) << 8) | (mix(2) << 16);
});
const rampColour = (value, low, high) => RAMP_COLOURS[Math.min(255, Math.max(0, (255 * (value - low)) / (high - low || 1))) | 0];
const canvasColour = (css) => parseInt(css.slice(5, 7) + css.slice(3, 5) + css.slice(1, 3), 16);

// For each way that the data allow, a function that gives every point's colour. `stretches` are the end, the time and
// the visit of each run of points. `shades` has each point's colour and intensity, or is empty.
function colourings(points, stretches, shades, visitCount) {
  const count = points.length / 3, [floor, roof] = extent(points, 2, 0.01);
  const byStretch = (colourOf) => () => {
    const colours = new Uint32Array(count);
    stretches.forEach(([end, seconds, visit], i) => colours.fill(colourOf(seconds, visit), stretches[i - 1]?.[0] ?? 0, end));
    return colours;
  };
  const times = Float64Array.from(stretches, ([, seconds]) => seconds).filter((seconds) => seconds).sort();
  return {
    height: () => new Uint32Array(count).map((_, i) => rampColour(points[3 * i + 2], floor, roof)),
    intensity: shades.some((shade) => shade >>> 24) && (() => shades.map((shade) => rampColour(shade >>> 24, 0, 255))),
    time: times.length > 1 && byStretch((seconds) => rampColour(seconds, times[0], times.at(-1))),
    visit: visitCount > 1 && byStretch((_, visit) => canvasColour(VISIT_COLOURS[((visit || visitCount) - 1) % VISIT_COLOURS.length])),
    camera: shades.some((shade) => shade & 0xffffff) && (() => shades.map((shade) => shade & 0xffffff || NOT_IN_A_PICTURE)),
  };
}
