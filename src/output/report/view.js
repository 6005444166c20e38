// The 3D view. Points are drawn in software with a depth buffer, so that it works without a GPU.

const BACKGROUND = 0xff17110d; // ABGR, as a canvas stores it
// An error bound is drawn no wider than this, so that a large one does not hide the map.
const WIDEST_BOUND_PIXELS = 24;
// A click takes the nearest point that is drawn within this many pixels.
const PICK_PIXELS = 8;

// The range of one axis of `xyz`, without the outer `margin` of its values.
function extent(xyz, axis, margin) {
  const values = [], stride = 3 * Math.ceil(xyz.length / 60000);
  for (let i = axis; i < xyz.length; i += stride) values.push(xyz[i]);
  const sorted = Float32Array.from(values).sort(), cut = Math.floor(sorted.length * margin);
  return sorted.length ? [sorted[cut], sorted[sorted.length - 1 - cut]] : [0, 0];
}

// A height just under the ceiling, if most of the `path` has one above it; otherwise Infinity.
function heightUnderCeiling(points, path) {
  const cell = (xyz, i) => Math.floor(xyz[i] / 2) * 65536 + Math.floor(xyz[i + 1] / 2), tops = new Map(), heights = [];
  for (let i = 0; i < path.length; i += 3) tops.set(cell(path, i), -Infinity);
  for (let i = 0; i < points.length; i += 3) {
    if (tops.get(cell(points, i)) < points[i + 2]) tops.set(cell(points, i), points[i + 2]);
  }
  for (let i = 0; i < path.length; i += 3) {
    const top = tops.get(cell(path, i));
    if (top > path[i + 2] + 0.7) heights.push(top - 0.5);
  }
  return heights.length > (0.7 * path.length) / 3 ? Float32Array.from(heights).sort()[heights.length >> 1] : Infinity;
}

// `points` and each path's `xyz` are flat arrays of x, y, z. The first path is the trajectory. `onPick` is told the
// points that have been clicked.
function createView(canvas, points, paths, onPick) {
  const context = canvas.getContext("2d"), camera = {};
  const [floor, roof] = extent(points, 2, 0.01);
  let colours = new Uint32Array(points.length / 3), ceiling = Infinity, marker = null;
  let image = null, depth = null, owners = null, stale = true, requested = false;
  // An upright slice: its level normal, its distance along that, and its thickness. Only the points in it are drawn.
  let section = null;
  // The indices of the points that were clicked: at most two.
  let picked = [];

  function reset() {
    const box = [0, 1, 2].map((axis) => [...extent(points, axis, 0.02), ...extent(paths[0].xyz, axis, 0)]);
    const sizes = box.map((ends) => Math.max(...ends) - Math.min(...ends));
    const target = box.map((ends, axis) => Math.min(...ends) + sizes[axis] * (axis < 2 ? 0.5 : 0));
    const yaw = sizes[0] > sizes[1] ? 1.15 : -0.42; // The long side lies across the screen.
    move({ target, yaw, pitch: 0.8, distance: 1.2 * Math.max(Math.hypot(...sizes), 5) });
  }

  function move(change) {
    Object.assign(camera, change);
    stale = true;
    request();
  }

  function request() {
    if (!requested) requestAnimationFrame(draw);
    requested = true;
  }

  function lens() {
    const [cy, sy, cp, sp] = [Math.cos(camera.yaw), Math.sin(camera.yaw), Math.cos(camera.pitch), Math.sin(camera.pitch)];
    const ahead = [cp * cy, cp * sy, -sp], eye = camera.target.map((x, axis) => x - camera.distance * ahead[axis]);
    return { eye, ahead, right: [sy, -cy, 0], up: [sp * cy, sp * sy, cp], focal: 1.35 * Math.min(canvas.width, canvas.height) };
  }

  function drawPoints({ eye: [ex, ey, ez], ahead: [ax, ay, az], right: [rx, ry], up: [ux, uy, uz], focal }) {
    const { width, height } = image, pixels = new Uint32Array(image.data.buffer).fill(BACKGROUND);
    depth.fill(Infinity);
    for (let i = 0; i < points.length; i += 3) {
      const x = points[i] - ex, y = points[i + 1] - ey, z = points[i + 2] - ez, away = x * ax + y * ay + z * az;
      if (away < 0.1 || points[i + 2] > ceiling) continue;
      if (section && Math.abs(points[i] * section.x + points[i + 1] * section.y - section.distance) > section.thickness / 2) continue;
      const scale = focal / away, size = Math.min(5, 2 + 0.07 * scale) | 0;
      const u = width / 2 + (x * rx + y * ry) * scale, v = height / 2 - (x * ux + y * uy + z * uz) * scale;
      if (!(u >= 2 && v >= 2 && u < width - 7 && v < height - 7)) continue;
      for (let row = 0, corner = (v | 0) * width + (u | 0); row < size; row++, corner += width) {
        for (let at = corner; at < corner + size; at++) {
          if (away < depth[at]) (depth[at] = away), (pixels[at] = colours[i / 3]), (owners[at] = i);
        }
      }
    }
    // Eye-dome lighting: a pixel darkens where its neighbours are nearer, which shows edges without normals.
    for (let at = 0; at < depth.length; at++) {
      if (depth[at] === Infinity) continue;
      const behind = (step) => Math.min(0.02, Math.max(0, 1 - depth[at + step] / depth[at]));
      const light = 256 / (1 + 22 * (behind(-2) + behind(2) + behind(-2 * width) + behind(2 * width))) | 0;
      pixels[at] = 0xff000000 | (((pixels[at] & 0xff00ff) * light) >>> 8) & 0xff00ff | (((pixels[at] & 0xff00) * light) >>> 8) & 0xff00;
    }
  }

  function project({ eye, ahead, right, up, focal }, point) {
    const along = (axis) => axis.reduce((sum, a, i) => sum + a * (point[i] - eye[i]), 0), away = along(ahead);
    return away > 0.1 && [canvas.width / 2 + (along(right) * focal) / away, canvas.height / 2 - (along(up) * focal) / away];
  }

  // A disc at each pose, as wide as its error bound. They are filled as one shape, so that overlaps stay translucent.
  function drawBounds(view, { xyz, bounds, colour }) {
    context.beginPath();
    bounds.forEach((bound, row) => {
      const point = xyz.subarray(3 * row, 3 * row + 3);
      const centre = project(view, point), edge = project(view, point.map((x, axis) => x + bound * view.right[axis]));
      if (!centre || !edge) return;
      const radius = Math.min(WIDEST_BOUND_PIXELS, Math.abs(edge[0] - centre[0]));
      context.moveTo(centre[0] + radius, centre[1]);
      context.arc(...centre, radius, 0, 2 * Math.PI);
    });
    Object.assign(context, { fillStyle: `${colour}38` }).fill();
  }

  function drawDots(view, xyz, colour, size) {
    context.fillStyle = colour;
    for (let i = 0; i < xyz.length; i += 3) {
      const pixel = project(view, xyz.subarray(i, i + 3));
      if (pixel) context.fillRect(pixel[0] - size / 2, pixel[1] - size / 2, size, size);
    }
  }

  function drawOverlay(view) {
    drawBounds(view, paths[0]);
    context.lineJoin = "round";
    for (const { xyz, colour, dash, inPairs, dot } of paths.filter((it) => !it.isHidden)) {
      if (dot) {
        drawDots(view, xyz, colour, dot);
        continue;
      }
      context.beginPath();
      for (let i = 0, down = false; i < xyz.length; i += 3) {
        const pixel = project(view, xyz.subarray(i, i + 3));
        if (pixel) down ? context.lineTo(...pixel) : context.moveTo(...pixel);
        down = pixel && !(inPairs && i % 6);
      }
      Object.assign(context, { strokeStyle: colour, lineWidth: dash ? 1.5 : inPairs ? 6 : 3, lineCap: inPairs ? "round" : "butt" }).setLineDash(dash ?? []);
      context.stroke();
    }
    for (const [point, colour] of [[paths[0].xyz.subarray(0, 3), paths[0].colour], [marker, "#fff"]]) {
      const pixel = point && project(view, point);
      if (!pixel) continue;
      Object.assign(context, { fillStyle: colour }).beginPath();
      context.arc(...pixel, 6, 0, 2 * Math.PI);
      context.fill();
    }
    const ends = picked.map((i) => project(view, points.subarray(i, i + 3))).filter(Boolean);
    Object.assign(context, { strokeStyle: "#fff", fillStyle: "#fff", lineWidth: 1.5 }).setLineDash([]);
    context.beginPath();
    ends.forEach(([u, v]) => (context.lineTo(u, v), context.fillRect(u - 3, v - 3, 6, 6)));
    context.stroke();
    const metres = roundStep((80 * camera.distance) / view.focal);
    Object.assign(context, { fillStyle: "#9aa4b0", font: "12px system-ui, sans-serif" });
    context.fillRect(16, canvas.height - 16, (metres * view.focal) / camera.distance, 2);
    context.fillText(`${metres} m at the centre`, 16, canvas.height - 22);
  }

  function draw() {
    requested = false;
    const [width, height] = [canvas.clientWidth || 1, canvas.clientHeight || 1];
    if (image?.width !== width || image.height !== height) {
      Object.assign(canvas, { width, height });
      [image, depth, owners] = [new ImageData(width, height), new Float32Array(width * height), new Uint32Array(width * height)];
      stale = true;
    }
    if (stale) drawPoints(lens());
    stale = false;
    context.putImageData(image, 0, 0);
    drawOverlay(lens());
  }

  function pan(dx, dy) {
    const { right, up, focal } = lens(), metres = camera.distance / focal;
    move({ target: camera.target.map((x, axis) => x + (dy * up[axis] - dx * right[axis]) * metres) });
  }

  function pick(u, v) {
    let best = null;
    for (let dv = -PICK_PIXELS; dv <= PICK_PIXELS; dv++) {
      for (let du = -PICK_PIXELS; du <= PICK_PIXELS; du++) {
        const at = (v + dv) * image.width + u + du, away = Math.hypot(du, dv);
        if (depth[at] < Infinity && !(best?.away <= away)) best = { away, index: owners[at] };
      }
    }
    picked = best ? [...(picked.length === 1 ? picked : []), best.index] : [];
    onPick(picked.map((i) => points.subarray(i, i + 3)));
    request();
  }

  // Looks square on at a slice across the present view. `share` says where it lies, from the nearest points to the farthest.
  function cutSection(share, thickness) {
    if (!section) {
      const [x, y] = [Math.cos(camera.yaw), Math.sin(camera.yaw)];
      const along = points.map((value, i) => (i % 3 ? 0 : value * x + points[i + 1] * y));
      section = { x, y, ends: extent(along, 0, 0.005) };
      camera.pitch = 0;
    }
    const { x, y, ends: [near, far] } = section, distance = near + share * (far - near);
    Object.assign(section, { distance, thickness });
    const shift = distance - camera.target[0] * x - camera.target[1] * y;
    move({ target: [camera.target[0] + shift * x, camera.target[1] + shift * y, camera.target[2]] });
  }

  const zoom = (factor) => move({ distance: Math.min(1e6, Math.max(0.5, camera.distance * factor)) });
  const pointers = new Map();
  let pressed = null;
  canvas.onclick = (event) => {
    const isDrag = pressed && Math.hypot(event.clientX - pressed.clientX, event.clientY - pressed.clientY) > 4;
    if (!isDrag) pick(Math.round(event.offsetX), Math.round(event.offsetY));
  };
  canvas.onpointerdown = (event) => {
    pressed = event;
    pointers.set(event.pointerId, event);
    if (event.isTrusted) canvas.setPointerCapture(event.pointerId);
  };
  canvas.onpointerup = canvas.onpointercancel = (event) => pointers.delete(event.pointerId);
  canvas.onpointermove = (event) => {
    const before = pointers.get(event.pointerId);
    if (!before) return;
    pointers.set(event.pointerId, event);
    const dx = event.clientX - before.clientX, dy = event.clientY - before.clientY;
    const other = [...pointers.values()].find((pointer) => pointer !== event);
    if (other) {
      const gap = (pointer) => 1 + Math.hypot(pointer.clientX - other.clientX, pointer.clientY - other.clientY);
      zoom(gap(before) / gap(event));
      pan(dx / 2, dy / 2);
    } else if (event.shiftKey || event.buttons > 1) {
      pan(dx, dy);
    } else {
      move({ yaw: camera.yaw - dx / 200, pitch: Math.min(Math.PI / 2, Math.max(-Math.PI / 2, camera.pitch + dy / 200)) });
    }
  };
  canvas.oncontextmenu = (event) => event.preventDefault();
  canvas.addEventListener("wheel", (event) => {
    event.preventDefault();
    zoom(Math.exp(event.deltaY * (event.deltaMode ? 0.04 : 0.0015)));
  }, { passive: false });
  addEventListener("resize", request);
  reset();
  draw();

  return {
    reset,
    cutSection,
    endSection: () => ((section = null), move({ pitch: 0.8 })),
    colour: (each) => ((colours = each), move({})),
    underCeiling: Math.min(1, (heightUnderCeiling(points, paths[0].xyz) - floor) / (roof - floor || 1)),
    fromAbove: () => move({ pitch: Math.PI / 2 }),
    visit: (target) => move({ target, distance: Math.min(camera.distance, 80) }),
    mark: (point) => ((marker = point), request()),
    cutCeiling: (share) => ((ceiling = share < 1 ? floor + share * (roof - floor) : Infinity), move({})),
  };
}
