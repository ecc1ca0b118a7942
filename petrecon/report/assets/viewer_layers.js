// The viewer's images: their values at a place and a time. Places are RAS mm, and times are seconds from the injection.
"use strict";

const { layers, palettes, lineColours, start } = JSON.parse(document.getElementById("data").textContent);
const byId = (id) => document.getElementById(id);
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const short = (value) => (Number.isFinite(value) ? String(Number(value.toPrecision(4))) : "no value");
const apply = (matrix, [x, y, z]) => matrix.map((row) => row[0] * x + row[1] * y + row[2] * z + row[3]);
const images = layers.filter((layer) => !["labels", "debiased"].includes(layer.kind));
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

const frameAt = (layer, time) => {
  const t = layer.start.findLastIndex((from) => from <= time);
  return t >= 0 && time <= layer.end[t] ? t : -1;
};

// The part of a span of time that all of some layers cover.
const commonSpan = (some, [from, to]) => [Math.max(from, ...some.map((each) => each.start[0])), Math.min(to, ...some.map((each) => each.end.at(-1)))];

// The seconds that a layer shows now, or null if it is not matched by time. The two images of a difference always
// share one span: that of the sum, or else the longer of their frames.
function spanOf(layer) {
  const [parts, time] = [layer.parts ?? [layer], byId("time").valueAsNumber];
  if (!parts.every((part) => part.start) || !lead().start || lead().frames.length === 1) return null;
  if (byId("sum").checked) {
    const pair = shownLayers().find((each) => each.parts?.includes(layer))?.parts.filter((part) => part.start);
    return commonSpan(pair ?? parts, ["sum-from", "sum-to"].map((id) => 60 * byId(id).valueAsNumber));
  }
  const frames = parts.map((part) => [part.start[frameAt(part, time)], part.end[frameAt(part, time)]]);
  if (frames.flat().includes(undefined)) return [time, time];
  return commonSpan(parts, frames.reduce((a, b) => (b[1] - b[0] > a[1] - a[0] ? b : a)));
}

// The frames that make up a span, as [frame, weight]. Without a span, frames are matched by their numbers.
function framesOf(layer, span = spanOf(layer)) {
  if (!span) {
    const [time, first] = [byId("time").valueAsNumber, lead()];
    const t = layer.frames.length === 1 ? 0 : first.start ? Math.max(frameAt(first, time), 0) : Math.round(time) - 1;
    return t < layer.frames.length ? [[t, 1]] : [];
  }
  const overlaps = layer.start.map((own, t) => [t, Math.min(layer.end[t], span[1]) - Math.max(own, span[0])]).filter(([, s]) => s > 1e-6);
  const total = overlaps.reduce((sum, [, s]) => sum + s, 0);
  return overlaps.map(([t, s]) => [t, s / total]);
}

// For each image that a layer is made of, its frames now. One without times does not tie the other's down.
const framesOfParts = (layer) => (layer.parts ?? [layer]).map((part) => framesOf(part, spanOf(layer) ?? spanOf(part)));

function timingOf(layer) {
  const [own, span] = [layer.parts?.[0] ?? layer, spanOf(layer)];
  if (framesOfParts(layer).some((frames) => !frames.length)) return "no frame at this time";
  if (span && byId("sum").checked) return `mean from ${short(span[0] / 60)} to ${short(span[1] / 60)} min`;
  const [[t]] = framesOfParts(layer)[0];
  const [from, to] = span ?? [own.start?.[t], own.end?.[t]];
  const seconds = own.start ? `${short(from)} to ${short(to)} s` : "";
  return own.frames.length === 1 || (layer.parts && span) ? seconds : `frame ${t + 1} of ${own.frames.length}, ${seconds || "without timing"}`;
}

// A function from a voxel's index to its mean over some frames.
function meanOver(layer, frames) {
  const count = countOf(layer);
  return (index) => (frames.length && index >= 0 ? frames.reduce((sum, [t, weight]) => sum + weight * stored(layer.frames[t], count, index), 0) : NaN);
}

// What a layer shows now, on its own voxels. A difference has `parts`, and the first one's voxels.
function volumeOf(layer) {
  const [parts, frames] = [layer.parts ?? [layer], framesOfParts(layer)];
  const key = JSON.stringify([parts.map((part) => layers.indexOf(part)), frames]);
  if (layer.key === key) return layer.volume;
  const count = countOf(layer);
  const volume = new Float32Array(count).fill(frames[0].length ? 0 : NaN);
  for (const [t, weight] of frames[0]) for (let i = 0; i < count; i++) volume[i] += weight * stored(parts[0].frames[t], count, i);
  if (layer.parts) {
    const second = meanOver(parts[1], frames[1]);
    eachVoxel(layer, (i, x, y, z) => (volume[i] -= second(indexAt(parts[1], x, y, z))));
  }
  Object.assign(layer, { key, volume, projection: null });
  return volume;
}

// The ends that were typed for each group of layers, which share their window.
const typedEnds = new Map();
const typedOf = ({ group }) => typedEnds.get(group) ?? typedEnds.set(group, []).get(group);

// The window's ends, in the layer's stored unit: typed ones, or else those of the first layer of its group that shows.
function windowOf(layer) {
  let ends;
  if (layer.parts) {
    const half = Math.max(...windowOf(layer.parts[0]).map(Math.abs)) / 2;
    ends = [-half, half];
  } else {
    const first = shownLayers().find((each) => each.group === layer.group && framesOf(each).length) ?? layer;
    const frames = framesOf(first).length ? framesOf(first) : [[first.frames.length - 1, 1]];
    ends = [0, 1].map((end) => frames.reduce((sum, [t, weight]) => sum + weight * first.ranges[t][end], 0));
    if (byId("fixed").checked) ends = [Math.min(...first.ranges.flat()), Math.max(...first.ranges.flat())];
  }
  return ends.map((usual, end) => typedOf(layer)[end] ?? usual);
}

const gainOf = (layer) => (layer.inSuv ? layer.suv : 1);
const unitOf = (layer) => (layer.inSuv ? "SUV" : layer.unit);
