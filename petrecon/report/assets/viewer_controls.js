// The viewer's controls: mouse, touch, keys, and the fields around the images.
"use strict";

const [CAPTION_PIXELS, LEAST_PLANE_PIXELS] = [46, 150];
const [SHOWN_AT_FIRST, TAP_PIXELS, CINE_MS] = [base.shape[2] > 1 ? 3 : 4, 8, 250];
const difference = { name: "difference", kind: "map", frames: [null], group: Symbol(), palette: "blue to red", shown: false };
let cine = null;

// The columns of panels, and of planes within a panel, that make the planes largest; and their size in pixels.
function bestGrid(panels, planes) {
  const { clientWidth: width, clientHeight: height } = byId("layers");
  const grids = [];
  for (let columns = 1; columns <= panels; columns++)
    for (let across = 1; across <= planes; across++) {
      const high = height / Math.ceil(panels / columns) - CAPTION_PIXELS;
      grids.push({ columns, across, size: Math.min(width / columns / across, high / Math.ceil(planes / across)) });
    }
  return grids.reduce((best, each) => (each.size > best.size ? each : best));
}

// Where three planes would be too small, one is shown, with only its own slider.
function arrange() {
  const [shown, choice] = [shownLayers(), byId("planes").value];
  const isFlat = shown.every((layer) => layer.shape[2] === 1);
  const all = byId("mip").checked ? [0, 1, 2, 3] : [0, 1, 2];
  const isRoomy = bestGrid(shown.length || 1, all.length).size >= LEAST_PLANE_PIXELS;
  const views = isFlat ? [0] : choice === "all" || (!choice && isRoomy) ? all : [Number(choice), ...all.slice(3)];
  [0, 1, 2].forEach((a) => (byId(`slice-${a}`).parentElement.hidden = isFlat || !views.some((v) => v < 3 && VIEWS[v].through === a)));
  byId("planes").hidden = isFlat;
  const { columns, across } = bestGrid(shown.length || 1, views.length);
  byId("layers").style.gridTemplateColumns = `repeat(${columns}, minmax(0, 1fr))`;
  for (const layer of images) {
    layer.figure.hidden = !layer.shown;
    const own = layer.shape[2] === 1 ? [0] : views;
    layer.canvases.forEach((canvas, v) => (canvas.hidden = !own.includes(v)));
    layer.planes.style.gridTemplateColumns = `repeat(${Math.min(across, own.length)}, minmax(0, 1fr))`;
  }
  // In a crowded view, panels that share a window show it once.
  const isCrowded = views.length < all.length && !isFlat || byId("layers").clientWidth / columns < 420;
  for (const layer of shown) layer.window.hidden = isCrowded && shown.find((each) => each.group === layer.group) !== layer;
}

function setTimeRange() {
  const [first, slider] = [lead(), byId("time")];
  const timed = shownLayers().filter((layer) => layer.start).concat(first);
  const [min, max] = first.start
    ? [Math.min(...timed.map((layer) => layer.start[0])), Math.max(...timed.map((layer) => layer.end.at(-1)))]
    : [1, first.frames.length];
  Object.assign(slider, { min, max });
  byId("timing").hidden = first.frames.length < 2;
  byId("sum").closest("span").hidden = !first.start;
}

function draw() {
  setTimeRange();
  byId("when").textContent = timingOf(lead());
  byId("viewer").classList.toggle("panning", byId("pan").checked);
  byId("diameter").parentElement.hidden = byId("region").value !== "sphere";
  apply(base.toVoxel, cursor).forEach((index, a) => (byId(`slice-${a}`).value = Math.round(index)));
  shownLayers().forEach(drawCaption);
  arrange();
  for (const layer of shownLayers()) layer.canvases.forEach((canvas, v) => canvas.hidden || drawPlane(layer, canvas, VIEWS[v]));
  drawLegend();
  drawCurves();
}

// To the centre of one of a layer's voxels, so that the values shown are that voxel's.
function moveToVoxel(layer, voxel) {
  cursor.splice(0, 3, ...apply(layer.toMm, voxel.map((index, a) => clamp(Math.round(index), 0, layer.shape[a] - 1))));
}

function stepCursor(layer, axis, step) {
  moveToVoxel(layer, apply(layer.toVoxel, cursor).map((index, a) => index + (a === axis) * step));
  followCursor();
}

function stepFrame(step) {
  const [times, slider] = [middles(lead()), byId("time")];
  byId("sum").checked = false;
  const now = framesOf(lead())[0]?.[0] ?? times.findLastIndex((time) => time < slider.valueAsNumber) + (step < 0);
  slider.value = times[cine ? (now + step) % times.length : clamp(now + step, 0, times.length - 1)];
}

function toggleCine() {
  cine = cine ? clearInterval(cine) : setInterval(() => (stepFrame(1), draw()), CINE_MS);
  byId("play").textContent = cine ? "Stop" : "Play";
}

// The cursor stays where it is on the screen.
function zoomBy(factor) {
  const zoom = clamp(field.zoom * factor, 1, 32);
  field.centre = zoom === 1 ? [...field.whole] : field.centre.map((mm, a) => cursor[a] + ((mm - cursor[a]) * field.zoom) / zoom);
  field.zoom = zoom;
}

function onKey(event, layer, { across, down, through }) {
  const moves = { ArrowLeft: [across, 1], ArrowRight: [across, -1], ArrowUp: [down, 1], ArrowDown: [down, -1], PageUp: [through, 1], PageDown: [through, -1] };
  const [zooms, frames] = [{ "+": 1.4, "=": 1.4, "-": 1 / 1.4, 0: 0 }, { ",": -1, ".": 1 }];
  if (event.ctrlKey || event.metaKey || event.altKey) return;
  if (event.key in moves) stepCursor(layer, ...moves[event.key]);
  else if (event.key in zooms) zoomBy(zooms[event.key]);
  else if (event.key in frames) stepFrame(frames[event.key]);
  else if (event.key === " ") toggleCine();
  else return;
  event.preventDefault();
  draw();
}

// A finger moves the cursor only by a tap: a drag scrolls the page.
function listen(canvas, layer, view) {
  let first, last;
  const pans = (event) => byId("pan").checked || event.shiftKey || event.buttons > 1;
  const point = (event) => {
    const { left, top } = canvas.getBoundingClientRect();
    moveToVoxel(layer, apply(layer.toVoxel, placeAt(canvas, view, event.clientX - left, event.clientY - top)));
  };
  canvas.onpointermove = (event) => {
    if (!last || (event.pointerType === "touch" && !pans(event))) return;
    if (pans(event)) {
      field.centre[view.across] += (event.clientX - last.clientX) * scaleOf(canvas, view);
      field.centre[view.down] += (event.clientY - last.clientY) * scaleOf(canvas, view);
    } else point(event);
    last = event;
    draw();
  };
  canvas.onpointerdown = (event) => {
    first = last = event;
    canvas.setPointerCapture(event.pointerId);
    canvas.onpointermove(event);
  };
  canvas.onpointerup = (event) => {
    if (last && event.pointerType === "touch" && Math.hypot(event.clientX - first.clientX, event.clientY - first.clientY) < TAP_PIXELS) {
      point(event);
      draw();
    }
    last = null;
  };
  canvas.onpointercancel = () => (last = null);
  canvas.onkeydown = (event) => onKey(event, layer, view);
  canvas.onwheel = (event) => {
    if (!event.deltaY || (!event.ctrlKey && layer.shape[view.through] === 1)) return;
    event.preventDefault();
    if (event.ctrlKey) zoomBy(event.deltaY < 0 ? 1.2 : 1 / 1.2);
    else stepCursor(layer, view.through, -Math.sign(event.deltaY));
    draw();
  };
}

function fill(select, options) {
  for (const [value, textContent] of options) element("option", select, { value, textContent });
  return select;
}

// An end that is left empty goes back to the automatic one. One that would turn the window over is not taken.
function buildWindow(layer, parent) {
  layer.ends = ["low", "high"].map((className, end) => {
    const input = element("input", parent, { className, type: "number", step: "any", ariaLabel: `The window's ${className} end` });
    input.oninput = () => {
      const [value, other] = [input.value ? input.valueAsNumber / gainOf(layer) : null, windowOf(layer)[1 - end]];
      const isValid = value === null || (end ? value > other : value < other);
      input.ariaInvalid = String(!isValid);
      if (isValid) typedOf(layer)[end] = value;
      draw();
    };
    input.onblur = draw;
    if (!end) layer.bar = element("canvas", parent, { className: "bar", width: 256, height: 1 });
    return input;
  });
  layer.over = element("span", parent, { className: "over", title: "Some values are above the window" });
  if (layer.suv) {
    const units = fill(element("select", parent, { className: "unit", ariaLabel: "Unit" }), [["", layer.unit], ["SUV", "SUV"]]);
    units.oninput = () => {
      for (const each of images.filter((other) => other.group === layer.group && other.suv)) {
        each.inSuv = Boolean(units.value);
        each.figure.querySelector(".unit").value = units.value;
      }
      draw();
    };
  } else element("span", parent, { className: "unit", textContent: layer.unit });
  const colours = fill(element("select", parent, { className: "colours", ariaLabel: "Colours" }), Object.keys(palettes).map((name) => [name, name]));
  Object.assign(colours, { value: layer.palette, oninput: () => ((layer.palette = colours.value), draw()) });
}

function build(layer) {
  layer.figure = element("figure", byId("layers"), { className: "layer" });
  const caption = element("figcaption", layer.figure);
  element("b", caption, { textContent: layer.name }).style.color = lineColours[layer.name] ?? "";
  layer.readout = element("span", caption, { className: "value" });
  layer.timing = element("span", caption, { className: "frame" });
  buildWindow(layer, (layer.window = element("span", caption, { className: "window" })));
  layer.planes = element("div", layer.figure, { className: "planes" });
  layer.canvases = VIEWS.map((view) => {
    const canvas = element("canvas", layer.planes, { tabIndex: 0, role: "img" });
    listen(canvas, layer, view);
    return canvas;
  });
}

// Only images in one unit can be subtracted.
function chooseDifference() {
  const first = chosen("minuend");
  for (const option of byId("subtrahend").options) option.disabled = Boolean(option.value) && layers[option.value].unit !== first?.unit;
  if (byId("subtrahend").selectedOptions[0].disabled) byId("subtrahend").value = "";
  const second = chosen("subtrahend");
  difference.figure?.remove();
  if (images.includes(difference)) images.pop();
  if (first && second) {
    const { shape, toMm, toVoxel, unit } = first;
    const [name, sidesKnown] = [`${first.name} − ${second.name}`, first.sidesKnown && second.sidesKnown];
    images.push(Object.assign(difference, { shape, toMm, toVoxel, unit, name, sidesKnown, parts: [first, second], shown: true, regionKey: null, curveKey: null }));
    build(difference);
  }
  draw();
}

function buildControls() {
  const offer = (id, kinds, name) => {
    const own = layers.filter((layer) => kinds.includes(layer.kind));
    fill(byId(id), [["", "none"], ...own.map((layer) => [layers.indexOf(layer), layer.name])]);
    byId(id).value = own.some((layer) => layer.name === name) ? layers.findLastIndex((layer) => layer.name === name) : "";
    byId(id).parentElement.hidden = own.length < (kinds.length > 1 ? 2 : 1);
  };
  offer("under", ["anatomy"], start.under);
  offer("outlines", ["labels"], start.outlines);
  for (const id of ["minuend", "subtrahend"]) offer(id, ["pet", "map"]);
  byId("region").options[2].disabled = byId("outlines").parentElement.hidden;
  byId("mip").parentElement.hidden = images.every((layer) => layer.shape[2] === 1);
  for (const control of document.querySelectorAll(".controls input, .controls select, .bar-of-controls input, #planes")) control.oninput = draw;
  byId("diameter").oninput = ({ target }) => {
    target.ariaInvalid = String(!(target.valueAsNumber > 0));
    if (target.valueAsNumber > 0) diameter = target.valueAsNumber;
    draw();
  };
  byId("diameter").onblur = ({ target }) => Object.assign(target, { value: diameter, ariaInvalid: "false" });
  for (const [id, step] of [["previous", -1], ["next", 1]]) byId(id).onclick = () => (stepFrame(step), draw());
  byId("minuend").oninput = byId("subtrahend").oninput = chooseDifference;
  base.shape.forEach((n, a) => {
    const slider = Object.assign(byId(`slice-${a}`), { min: 0, max: n - 1 });
    slider.oninput = () => (moveToVoxel(base, apply(base.toVoxel, cursor).with(a, slider.valueAsNumber)), followCursor(), draw());
  });
  for (const [id, factor] of [["zoom-in", 1.4], ["zoom-out", 1 / 1.4], ["zoom-reset", 0]]) byId(id).onclick = () => (zoomBy(factor), draw());
  [byId("play").onclick, byId("save-curves").onclick, byId("save-panels").onclick] = [toggleCine, saveCurves, savePanels];
  byId("time").oninput = () => ((byId("sum").checked = false), draw());
  byId("time").onkeydown = (event) => {
    const step = { ArrowLeft: -1, ArrowDown: -1, ArrowRight: 1, ArrowUp: 1 }[event.key];
    if (!step) return;
    event.preventDefault();
    stepFrame(step);
    draw();
  };
  for (const layer of images) {
    const label = element("label", byId("choices"));
    const box = element("input", label, { type: "checkbox", checked: layer.shown });
    box.oninput = () => ((layer.shown = box.checked), draw());
    label.append(layer.name);
  }
}

async function openViewer() {
  for (const frame of layers.flatMap((layer) => layer.frames)) frame.bytes = await inflate(frame.data);
  const first = [base, ...shownLayers().filter((layer) => layer !== base)].filter((layer) => layer.shown || !shownLayers().length);
  for (const layer of images) {
    Object.assign(layer, { palette: layer.kind === "anatomy" ? "grey" : "magma", shown: first.slice(0, SHOWN_AT_FIRST).includes(layer) });
    build(layer);
  }
  buildControls();
  setTimeRange();
  const { start: from, end: to } = lead();
  byId("time").value = middles(lead()).at(-1);
  if (from) [byId("sum-from").value, byId("sum-to").value] = [from[from.length >> 1], to.at(-1)].map((s) => Number((s / 60).toFixed(4)));
  window.onresize = draw;
  draw();
  shownLayers()[0].canvases[0].focus({ preventScroll: true });
  document.body.dataset.ready = "true";
}

openViewer();
