// The viewer. Axes are x, y, z = right, front, head, and the cursor is one point in mm that all layers share.
"use strict";

const { layers, colours } = JSON.parse(document.getElementById("data").textContent);
const byId = (id) => document.getElementById(id);
const LINE_COLOURS = ["#f2a65a", "#6cb6ff", "#7ee2a8", "#ff8fa3", "#c9a7ff", "#e8e06f"];
const SHOWN_AT_FIRST = 4;
// Each view runs against its axes: right to left and front to back, as radiologists look.
const VIEWS = [
  { across: 0, down: 1, marks: ["R", "L", "A"] },
  { across: 0, down: 2, marks: ["R", "L", "S"] },
  { across: 1, down: 2, marks: ["A", "P", "S"] },
];
const lead = layers.find((layer) => layer.frames.length > 1) ?? layers[0];
const middles = (layer) => (layer.start ? layer.start.map((start, t) => (start + layer.end[t]) / 2) : layer.frames.map((_, t) => t + 1));
const cursor = [0, 1, 2].map((a) => lead.origin[a] + lead.size[a] * (a === 2 ? lead.plane : lead.shape[a] >> 1));

const short = (value) => (Number.isFinite(value) ? String(Number(value.toPrecision(4))) : "no value");
const voxelOf = (layer) => cursor.map((mm, a) => Math.round((mm - layer.origin[a]) / layer.size[a]));

function element(tag, parent, className = "", text = "") {
  const made = Object.assign(document.createElement(tag), { className, textContent: text });
  parent.append(made);
  return made;
}

async function inflate(text) {
  const raw = atob(text);
  const bytes = new Uint8Array(raw.length);
  for (let i = 0; i < raw.length; i++) bytes[i] = raw.charCodeAt(i);
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

function valueAt(layer, t, [x, y, z]) {
  const [nx, ny, nz] = layer.shape;
  if (x < 0 || y < 0 || z < 0 || x >= nx || y >= ny || z >= nz) return NaN;
  const { bytes, low, step } = layer.frames[t];
  const i = (z * ny + y) * nx + x;
  const code = bytes[i] + (bytes.length > nx * ny * nz ? bytes[i + nx * ny * nz] << 8 : 0);
  return code ? low + (code - 1) * step : NaN;
}

function frameOf(layer) {
  const time = Number(byId("time").value);
  if (!layer.start || !lead.start) return Math.min(Math.max(Math.round(time) - 1, 0), layer.frames.length - 1);
  return Math.max(layer.start.findLastIndex((start) => start <= time), 0);
}

function limitsOf(layer) {
  const first = layers.find((each) => each.group === layer.group && each.box.checked) ?? layer;
  const ends = byId("fixed").checked ? first.ranges.flat() : first.ranges[frameOf(first)];
  const [bottom, top] = [Math.min(...ends), Math.max(...ends)];
  const [low, high] = [Number(byId("low").value), Number(byId("high").value)];
  return [low, Math.max(high, low + 1)].map((percent) => bottom + ((top - bottom) * percent) / 100);
}

function drawPlane(layer, canvas, { across, down, marks }, t, [low, high]) {
  const [width, height, palette] = [layer.shape[across], layer.shape[down], colours[byId("colours").value]];
  const picture = new ImageData(width, height);
  const voxel = voxelOf(layer);
  const at = [...voxel];
  for (let i = 0; i < width * height; i++) {
    at[across] = width - 1 - (i % width);
    at[down] = height - 1 - Math.floor(i / width);
    const value = valueAt(layer, t, at);
    const shade = 3 * Math.round(255 * Math.min(Math.max((value - low) / (high - low) || 0, 0), 1));
    for (let c = 0; c < 3; c++) picture.data[4 * i + c] = palette[shade + c];
    picture.data[4 * i + 3] = 255;
  }
  const small = Object.assign(document.createElement("canvas"), { width, height });
  small.getContext("2d").putImageData(picture, 0, 0);
  canvas.width = 560;
  canvas.height = Math.max(Math.round((560 * height * layer.size[down]) / (width * layer.size[across])), 1);
  const pen = canvas.getContext("2d");
  pen.drawImage(small, 0, 0, canvas.width, canvas.height);
  const x = ((width - 0.5 - voxel[across]) / width) * canvas.width;
  const y = ((height - 0.5 - voxel[down]) / height) * canvas.height;
  pen.strokeStyle = pen.fillStyle = "#4fd8e8";
  pen.lineWidth = 2;
  pen.stroke(new Path2D(`M${x - 26} ${y}h18m16 0h18M${x} ${y - 26}v18m0 16v18`));
  pen.font = "24px system-ui, sans-serif";
  pen.textAlign = "center";
  const [left, right, top] = marks.map((mark) => mark + (layer.sidesKnown ? "" : "?"));
  pen.fillText(left, 20, canvas.height / 2 + 8);
  pen.fillText(right, canvas.width - 20, canvas.height / 2 + 8);
  pen.fillText(top, canvas.width / 2, 24);
}

function drawLayer(layer) {
  const [t, limits, palette] = [frameOf(layer), limitsOf(layer), colours[byId("colours").value]];
  layer.canvases.forEach((canvas, v) => drawPlane(layer, canvas, VIEWS[v], t, limits));
  const pen = layer.bar.getContext("2d");
  for (let i = 0; i < 256; i++) {
    pen.fillStyle = `rgb(${palette.slice(3 * i, 3 * i + 3)})`;
    pen.fillRect(i, 0, 1, 1);
  }
  [short(limits[0]), layer.unit, short(limits[1])].forEach((text, i) => (layer.ends.children[i].textContent = text));
  layer.readout.textContent = short(valueAt(layer, t, voxelOf(layer)));
}

// At most about `most` round values from low to high.
function ticks(low, high, most) {
  const least = (high - low) / most;
  const step = [1, 2, 5, 10].map((each) => each * 10 ** Math.floor(Math.log10(least))).find((each) => each >= least);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, i) => (first + i) * step);
}

function drawCurves() {
  const canvas = byId("curve");
  const dynamic = layers.filter((layer) => layer.box.checked && layer.frames.length > 1);
  byId("legend").replaceChildren();
  canvas.hidden = !dynamic.length;
  if (canvas.hidden) return;
  const [width, height, zoom] = [canvas.clientWidth, canvas.clientHeight, window.devicePixelRatio];
  Object.assign(canvas, { width: width * zoom, height: height * zoom });
  const pen = canvas.getContext("2d");
  pen.scale(zoom, zoom);
  const curves = dynamic.map((layer) => layer.frames.map((_, t) => valueAt(layer, t, voxelOf(layer)) || 0));
  const [low, high] = [Math.min(0, ...curves.flat()), Math.max(1e-9, ...curves.flat())];
  const [first, last] = [Number(byId("time").min), Number(byId("time").max)];
  const toX = (time) => 62 + ((time - first) / (last - first)) * (width - 86);
  const toY = (value) => height - 38 - ((value - low) / (high - low)) * (height - 50);
  Object.assign(pen, { font: "12px system-ui, sans-serif", fillStyle: "#aab2bd", strokeStyle: "#2c323b" });
  pen.textAlign = "right";
  for (const value of ticks(low, high, 5)) {
    pen.stroke(new Path2D(`M62 ${toY(value)}H${width - 24}`));
    pen.fillText(short(value), 56, toY(value) + 4);
  }
  pen.textAlign = "center";
  const perTick = lead.start ? 60 : 1;
  for (const tick of ticks(first / perTick, last / perTick, width / 60)) pen.fillText(short(tick), toX(tick * perTick), height - 20);
  pen.fillText(lead.start ? "minutes from the injection" : "frame", width / 2, height - 4);
  pen.strokeStyle = "#4fd8e8";
  pen.stroke(new Path2D(`M${toX(middles(lead)[frameOf(lead)])} 12V${height - 38}`));
  dynamic.forEach((layer, k) => {
    pen.strokeStyle = pen.fillStyle = LINE_COLOURS[k % LINE_COLOURS.length];
    const points = middles(layer).map((time, t) => [toX(time), toY(curves[k][t])]);
    pen.stroke(new Path2D("M" + points.join("L")));
    for (const [x, y] of points) pen.fillRect(x - 2, y - 2, 4, 4);
    element("span", byId("legend"), "", `${layer.name} (${layer.unit})`).style.color = pen.fillStyle;
  });
}

function draw() {
  const t = frameOf(lead);
  byId("when").textContent = `frame ${t + 1} of ${lead.frames.length}` + (lead.start ? `, ${short(lead.start[t])} to ${short(lead.end[t])} s` : "");
  byId("cursor").textContent = `Cursor at RAS (${cursor.map((mm) => mm.toFixed(1)).join(", ")}) mm`;
  for (const layer of layers) {
    layer.figure.hidden = !layer.box.checked;
    if (layer.box.checked) drawLayer(layer);
  }
  drawCurves();
}

function moveCursor(layer, canvas, { across, down }, event) {
  const box = canvas.getBoundingClientRect();
  const shares = [[across, (event.clientX - box.left) / box.width], [down, (event.clientY - box.top) / box.height]];
  for (const [a, share] of shares) {
    const index = layer.shape[a] - 1 - Math.min(Math.max(Math.floor(share * layer.shape[a]), 0), layer.shape[a] - 1);
    cursor[a] = layer.origin[a] + index * layer.size[a];
  }
  draw();
}

function build(layer, index) {
  const label = element("label", byId("choices"));
  layer.box = Object.assign(element("input", label), { type: "checkbox", checked: index < SHOWN_AT_FIRST, onchange: draw });
  label.append(layer.name);
  layer.figure = element("figure", byId("layers"), "layer");
  const caption = element("figcaption", layer.figure);
  element("b", caption, "", layer.name);
  layer.readout = element("span", caption, "value");
  const planes = element("div", layer.figure, "planes");
  layer.canvases = VIEWS.slice(0, layer.shape[2] > 1 ? 3 : 1).map((view) => {
    const canvas = element("canvas", planes);
    canvas.onpointerdown = canvas.onpointermove = (event) => event.buttons && moveCursor(layer, canvas, view, event);
    return canvas;
  });
  layer.bar = Object.assign(element("canvas", layer.figure, "bar"), { width: 256, height: 1 });
  layer.ends = element("div", layer.figure, "ends");
  for (let i = 0; i < 3; i++) element("span", layer.ends);
}

async function start() {
  for (const frame of layers.flatMap((layer) => layer.frames)) frame.bytes = await inflate(frame.data);
  layers.forEach(build);
  byId("layers").classList.toggle("volumes", layers.some((layer) => layer.shape[2] > 1));
  const slider = byId("time");
  const times = middles(lead);
  Object.assign(slider, lead.start ? { min: lead.start[0], max: lead.end.at(-1) } : { min: 1, max: times.length });
  slider.value = times.at(-1);
  slider.parentElement.hidden = times.length < 2;
  slider.onkeydown = (event) => {
    const move = { ArrowLeft: -1, ArrowDown: -1, ArrowRight: 1, ArrowUp: 1 }[event.key];
    if (!move) return;
    event.preventDefault();
    slider.value = times[frameOf(lead) + move] ?? slider.value;
    draw();
  };
  for (const id of ["time", "low", "high", "colours", "fixed"]) byId(id).oninput = draw;
  window.onresize = draw;
  draw();
  document.body.dataset.ready = "true";
}

start();
