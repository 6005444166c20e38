// Runs before the report's own script, works the page as a user would, and writes what it saw into the page.
{
  const errors = [], frames = [];
  addEventListener("error", (event) => errors.push(event.message));
  addEventListener("securitypolicyviolation", (event) => errors.push(event.blockedURI));
  // A headless browser may never show a frame, so they are drawn on demand.
  window.requestAnimationFrame = (draw) => frames.push(draw);

  addEventListener("load", () => {
    const element = (id) => document.getElementById(id), view = element("view");
    const pixelsOf = (canvas) => {
      frames.splice(0).forEach((draw) => draw());
      return new Uint32Array(canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height).data.buffer);
    };
    const count = (canvas, abgr) => pixelsOf(canvas).filter((pixel) => pixel === abgr).length;
    const changedFrom = (before) => pixelsOf(view).filter((pixel, i) => pixel !== before[i]).length;
    const changedBy = (target, ...events) => {
      const before = pixelsOf(view);
      events.forEach((event) => target.dispatchEvent(event));
      return changedFrom(before);
    };
    const first = pixelsOf(view), pointer = (type, clientX) => new PointerEvent(type, { clientX, buttons: 1 });
    const ceiling = +element("ceiling").value;
    const pixels = {
      map: first.length - count(view, first[0]),
      path: count(view, 0xff4a6bff),
      lidar_only: count(element("timeline"), 0xffffa658),
      turned: changedBy(view, pointer("pointerdown", 100), pointer("pointermove", 200), pointer("pointerup", 200)),
      zoomed: changedBy(view, new WheelEvent("wheel", { deltaY: -200 })),
    };
    element("reset").click();
    pixels.after_reset = changedFrom(first);
    pixels.by_time = changedBy(Object.assign(element("colouring"), { value: "time" }), new Event("change"));
    const box = view.getBoundingClientRect(), drawn = [...first.keys()].filter((at) => first[at] !== first[0] && at < 0.8 * first.length);
    for (const at of [drawn[drawn.length >> 2], drawn[drawn.length >> 1]]) {
      const place = { clientX: box.left + (at % view.width), clientY: box.top + Math.floor(at / view.width) };
      ["pointerdown", "pointerup", "click"].forEach((type) => view.dispatchEvent(new PointerEvent(type, place)));
    }
    Object.assign(element("section"), { checked: true }).dispatchEvent(new Event("change"));
    pixels.in_section = first.length - count(view, first[0]);
    pixels.section_moved = changedBy(Object.assign(element("place"), { value: 0.3 }), new Event("input"));
    Object.assign(element("section"), { checked: false }).dispatchEvent(new Event("change"));
    pixels.cut = changedBy(Object.assign(element("ceiling"), { value: 0.1 }), new Event("input"));

    const isBlue = (pixel) => ((pixel >>> 16) & 0xff) > 200 && (pixel & 0xff) < 120;
    const charts = [...element("charts").querySelectorAll("canvas")].filter((chart) => pixelsOf(chart).filter(isBlue).length > 100);
    const findings = { errors, pixels, ceiling, title: document.title, text: document.body.innerText, charts_with_curves: charts.length };
    document.body.appendChild(document.createElement("xmp")).textContent = JSON.stringify(findings);
  });
}
