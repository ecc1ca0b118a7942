// The viewer's images: their values at a place and a time. Places are RAS mm, and times are seconds from the injection.
"use strict";

const { layers, palettes, lineColours, start } = JSON.parse(document.getElementById("data").textContent);
const byId = (id) => document.getElementById(id);
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const short = (value) => (Number.isFinite(value) ? String(Number(value.toPrecision(4))) : "no value");
const apply = (matrix, [x, y, z]) => matrix.map((row) => row[0] * x + row[1] * y + row[2] * z + row[3]);
const images = layers.filter((layer) => layer.kind !== "labels");
const shownLayers = () => images.filter((layer) => layer.shown);
const chosen = (id) => layers[byId(id).value];

// The first image sets the cursor's steps. `lead` sets the time's.
const base = images.find((layer) => layer.kind !== "anatomy") ?? images[0];
const lead = () => {
  const dynamic = (layer) => layer.frames.length > 1;
  return shownLayers().find((layer) => dynamic(layer) && layer.start) ?? shownLayers().find(dynamic) ?? images.find(dynamic) ?? base;
};
const middles = (layer) => (layer.start ? layer.start.map((from, t) => (from + layer.end[t]) / 2) : layer.frames.map((_, t) => t + 1));
const cursor = apply(base.toMm, [base.shape[0] >> 1, base.shape[1] >> 1, base.plane]);

function element(tag, parent, properties = {}) {
  const made = Object.assign(document.createElement(tag), properties);
  parent?.append(made);
  return made;
}

async function inflate(text) {
  const raw = atob(text);
  const bytes = new Uint8Array(raw.length);
  for (let i = 0; i < raw.length; i++) bytes[i] = raw.charCodeAt(i);
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

const countOf = ({ shape }) => shape[0] * shape[1] * shape[2];

// Of the nearest voxel, or -1 outside the image.
function indexAt({ toVoxel: [a, b, c], shape: [nx, ny, nz] }, x, y, z) {
  const i = Math.round(a[0] * x + a[1] * y + a[2] * z + a[3]);
  const j = Math.round(b[0] * x + b[1] * y + b[2] * z + b[3]);
  const k = Math.round(c[0] * x + c[1] * y + c[2] * z + c[3]);
  return i < 0 || j < 0 || k < 0 || i >= nx || j >= ny || k >= nz ? -1 : (k * ny + j) * nx + i;
}

function eachVoxel({ toMm: [a, b, c], shape: [nx, ny, nz] }, visit) {
  for (let k = 0, index = 0; k < nz; k++)
    for (let j = 0; j < ny; j++)
      for (let i = 0; i < nx; i++, index++)
        visit(index, a[0] * i + a[1] * j + a[2] * k + a[3], b[0] * i + b[1] * j + b[2] * k + b[3], c[0] * i + c[1] * j + c[2] * k + c[3]);
}

function stored({ bytes, low, step }, count, index) {
  const code = bytes[index] + (bytes.length > count ? bytes[index + count] << 8 : 0);
  return code ? low + (code - 1) * step : NaN;
}

// The frames that a layer shows now, as [frame, weight]. Layers are matched by time, wherever both have times.
function framesOf(layer) {
  const [time, first] = [Number(byId("time").value), lead()];
  if (layer.frames.length === 1) return [[0, 1]];
  if (!layer.start || !first.start) {
    const t = first.start ? Math.max(first.start.findLastIndex((from) => from <= time), 0) : Math.round(time) - 1;
    return t < layer.frames.length ? [[t, 1]] : [];
  }
  if (!byId("sum").checked) {
    const t = layer.start.findLastIndex((from) => from <= time);
    return t >= 0 && time <= layer.end[t] ? [[t, 1]] : [];
  }
  const [from, to] = ["sum-from", "sum-to"].map((id) => 60 * byId(id).valueAsNumber);
  const overlaps = layer.start.map((own, t) => [t, Math.min(layer.end[t], to) - Math.max(own, from)]).filter(([, s]) => s > 1e-6);
  const total = overlaps.reduce((sum, [, s]) => sum + s, 0);
  return overlaps.map(([t, s]) => [t, s / total]);
}

function timingOf(layer) {
  const frames = framesOf(layer.parts?.[0] ?? layer).map(([t]) => t);
  const { start: from, end: to, frames: all } = layer.parts?.[0] ?? layer;
  if (!frames.length) return "no frame at this time";
  const span = from ? `${short(from[frames[0]])} to ${short(to[frames.at(-1)])} s` : "";
  if (all.length === 1) return span;
  const which = frames.length > 1 ? `mean of frames ${frames[0] + 1} to ${frames.at(-1) + 1}` : `frame ${frames[0] + 1}`;
  return `${which} of ${all.length}, ${span || "without timing"}`;
}

// What a layer shows now, on its own voxels. A difference has `parts`, and the first one's voxels.
function volumeOf(layer) {
  const parts = layer.parts ?? [layer];
  const key = JSON.stringify(parts.map((part) => [layers.indexOf(part), framesOf(part)]));
  if (layer.key === key) return layer.volume;
  const count = countOf(layer);
  const volume = new Float32Array(count);
  if (layer.parts) {
    const [first, second] = parts.map(volumeOf);
    eachVoxel(layer, (i, x, y, z) => (volume[i] = first[i] - second[indexAt(parts[1], x, y, z)]));
  } else {
    const frames = framesOf(layer);
    if (!frames.length) volume.fill(NaN);
    for (const [t, weight] of frames) for (let i = 0; i < count; i++) volume[i] += weight * stored(layer.frames[t], count, i);
  }
  Object.assign(layer, { key, volume, projection: null });
  return volume;
}

// The window's ends, in the layer's stored unit: typed ones, or else those of the first layer of its group that shows.
function windowOf(layer) {
  let ends;
  if (layer.parts) {
    const half = Math.max(...windowOf(layer.parts[0]).map(Math.abs)) / 2;
    ends = [-half, half];
  } else {
    const first = shownLayers().find((each) => each.group === layer.group && framesOf(each).length) ?? layer;
    const frames = framesOf(first);
    ends = [0, 1].map((end) => frames.reduce((sum, [t, weight]) => sum + weight * first.ranges[t][end], 0));
    if (byId("fixed").checked) ends = [Math.min(...first.ranges.flat()), Math.max(...first.ranges.flat())];
  }
  return ends.map((usual, end) => layer.typed[end] ?? usual);
}

const gainOf = (layer) => (layer.inSuv ? layer.suv : 1);
const unitOf = (layer) => (layer.inSuv ? "SUV" : layer.unit);
