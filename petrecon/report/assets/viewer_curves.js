// The curve of the voxel, sphere or label at the cursor.
"use strict";

let diameter = byId("diameter").valueAsNumber; // the last one that was valid

function labelAtCursor() {
  const labels = chosen("outlines") ?? layers.find((layer) => layer.kind === "labels");
  return [labels, (labels && volumeOf(labels)[indexAt(labels, ...cursor)]) || 0];
}

function regionName() {
  const [kind, place] = [byId("region").value, `RAS (${cursor.map((mm) => mm.toFixed(1)).join(", ")}) mm`];
  const [labels, number] = labelAtCursor();
  if (kind === "label") return number ? `${labels.names[number - 1]}, at ${place}` : `No label at ${place}`;
  return `${kind === "sphere" ? `Sphere of ${diameter} mm` : "Cursor"} at ${place}` + (number ? `, in ${labels.names[number - 1]}` : "");
}

// The voxels whose centres lie in the region. A sphere has at least the cursor's.
function regionOf(layer) {
  const [kind, own, radius] = [byId("region").value, indexAt(layer, ...cursor), diameter / 2];
  const [labels, number] = labelAtCursor();
  const key = JSON.stringify(kind === "label" ? [layers.indexOf(labels), number] : [kind, radius, cursor]);
  if (layer.regionKey === key) return layer.region;
  const region = [];
  if (kind === "label" && number) {
    const numbers = volumeOf(labels);
    eachVoxel(layer, (i, x, y, z) => numbers[indexAt(labels, x, y, z)] === number && region.push(i));
  } else if (kind === "sphere") {
    const [cx, cy, cz] = cursor;
    eachVoxel(layer, (i, x, y, z) => (x - cx) ** 2 + (y - cy) ** 2 + (z - cz) ** 2 <= radius ** 2 + 1e-6 && region.push(i));
  }
  if (kind !== "label" && !region.length && own >= 0) region.push(own);
  Object.assign(layer, { regionKey: key, region });
  return region;
}

// Voxels without a value are left out.
function meanAndMaximum(region, valueAt) {
  let [sum, count, maximum] = [0, 0, -Infinity];
  for (const index of region) {
    const value = valueAt(index);
    if (value === value) [sum, count, maximum] = [sum + value, count + 1, Math.max(maximum, value)];
  }
  return [sum / count, count ? maximum : NaN];
}

// The debiased mean of the region in each frame, if the report has it. A single voxel's would be mostly noise.
function debiasedMeans(layer) {
  const [kind, [labels, number]] = [byId("region").value, labelAtCursor()];
  if (kind === "label") return layer.labelCurves?.[labels?.name]?.[labels.names[number - 1]];
  const frames = layers.find((each) => each.kind === "debiased" && each.name === layer.name)?.frames;
  if (kind === "sphere") return frames?.map((frame) => meanAndMaximum(regionOf(layer), (index) => stored(frame, countOf(layer), index))[0]);
}

// The region's [mean, maximum] in the unit that is shown, over some frames of each of the layer's images.
function statisticsOf(layer, frames) {
  const parts = layer.parts ?? [layer];
  const [first, second] = parts.map((part, i) => meanOver(part, frames[i]));
  const [nx, ny] = layer.shape;
  const placeOf = (i) => apply(layer.toMm, [i % nx, Math.floor(i / nx) % ny, Math.floor(i / nx / ny)]);
  const [mean, maximum] = meanAndMaximum(regionOf(layer), (i) => first(i) - (second ? second(indexAt(parts[1], ...placeOf(i))) : 0));
  const debiased = layer.debiasedMeans && frames[0].length && frames[0].reduce((sum, [t, weight]) => sum + weight * (layer.debiasedMeans[t] ?? NaN), 0);
  return [Number.isFinite(debiased) && frames[0].length ? debiased : mean, maximum].map((value) => value * gainOf(layer));
}

// Its points: a span of time, or a frame's number, with [mean, maximum]. A difference has the coarser image's frames.
function curveOf(layer) {
  const parts = layer.parts ?? [layer];
  const key = JSON.stringify([regionOf(layer).length, layer.regionKey, gainOf(layer)]);
  if (layer.curveKey === key) return layer.curve;
  layer.debiasedMeans = layer.parts ? undefined : debiasedMeans(layer);
  if (parts.every((part) => part.start)) {
    const spans = parts.map((part) => part.start.map((from, t) => commonSpan(parts, [from, part.end[t]])).filter(([from, to]) => to > from));
    layer.curve = spans.reduce((a, b) => (b.length < a.length ? b : a)).map((span) => ({ span, at: (span[0] + span[1]) / 2, frames: parts.map((part) => framesOf(part, span)) }));
  } else {
    const n = Math.min(...parts.map((part) => part.frames.length));
    layer.curve = Array.from({ length: n }, (_, t) => ({ span: [NaN, NaN], at: t + 1, frames: parts.map(() => [[t, 1]]) }));
  }
  for (const point of layer.curve) point.values = statisticsOf(layer, point.frames);
  layer.curveKey = key;
  return layer.curve;
}

// At most about `most` round values from low to high.
function ticks(low, high, most) {
  const least = (high - low) / most;
  const step = [1, 2, 5, 10].map((each) => each * 10 ** Math.floor(Math.log10(least))).find((each) => each >= least);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, i) => (first + i) * step);
}

function drawLegend() {
  byId("cursor").textContent = regionName();
  byId("legend").replaceChildren();
  for (const layer of shownLayers()) {
    curveOf(layer);
    const [mean, maximum] = statisticsOf(layer, framesOfParts(layer)).map(short);
    const values = byId("region").value === "voxel" ? mean : `${layer.debiasedMeans ? "debiased " : ""}mean ${mean}, maximum ${maximum}`;
    const size = byId("region").value === "voxel" ? "" : `, ${regionOf(layer).length} voxels`;
    element("div", byId("legend"), { textContent: `${layer.name}: ${values} ${unitOf(layer)}${size}` }).style.color = lineColours[layer.name] ?? "";
  }
}

// Those that share the first one's kind of time axis, and its unit.
function drawCurves() {
  const [canvas, first] = [byId("curve"), lead()];
  const dynamic = shownLayers().filter((layer) => curveOf(layer).length > 1 && !(layer.parts?.[0] ?? layer).start === !first.start && unitOf(layer) === unitOf(first));
  canvas.hidden = !dynamic.length;
  if (canvas.hidden) return;
  const [width, height, density] = [canvas.clientWidth, canvas.clientHeight, window.devicePixelRatio];
  Object.assign(canvas, { width: width * density, height: height * density });
  const pen = canvas.getContext("2d");
  pen.scale(density, density);
  const curves = dynamic.map(curveOf);
  const values = curves.flat().flatMap((point) => point.values).filter(Number.isFinite);
  const [low, high] = [values.reduce((a, b) => Math.min(a, b), 0), values.reduce((a, b) => Math.max(a, b), 1e-9)];
  const [from, to] = [Number(byId("time").min), Number(byId("time").max)];
  const toX = (time) => 56 + ((time - from) / (to - from)) * (width - 68);
  const toY = (value) => height - 34 - ((value - low) / (high - low)) * (height - 52);
  Object.assign(pen, { font: "11px system-ui, sans-serif", fillStyle: "#aab2bd", strokeStyle: "#2c323b" });
  pen.fillText(unitOf(first) + (byId("region").value === "voxel" ? "" : "; the maximum is dashed"), 56, 10);
  pen.textAlign = "right";
  for (const value of ticks(low, high, 5)) {
    pen.stroke(new Path2D(`M56 ${toY(value)}H${width - 12}`));
    pen.fillText(short(value), 51, toY(value) + 4);
  }
  pen.textAlign = "center";
  const perTick = first.start ? 60 : 1;
  for (const tick of ticks(from / perTick, to / perTick, width / 50)) pen.fillText(short(tick), toX(tick * perTick), height - 19);
  pen.fillText(first.start ? "minutes from the injection" : "frame", width / 2, height - 4);
  pen.strokeStyle = CURSOR;
  pen.stroke(new Path2D(`M${toX(byId("time").valueAsNumber)} 16V${height - 34}`));
  dynamic.forEach((layer, k) => {
    pen.strokeStyle = pen.fillStyle = lineColours[layer.name] ?? "#e6e9ee";
    for (const statistic of [1, 0]) {
      const points = curves[k].map(({ at, values }) => [toX(at), toY(values[statistic])]).filter(([, y]) => y === y);
      pen.setLineDash(statistic ? [3, 3] : []);
      pen.stroke(new Path2D(points.length ? "M" + points.join("L") : ""));
      if (!statistic) for (const [x, y] of points) pen.fillRect(x - 2, y - 2, 4, 4);
    }
  });
}

function saveCurves() {
  const rows = [["image", "region", "frame_start", "frame_end", "mean", "maximum", "unit", "voxels", "mean_is_debiased"]];
  for (const layer of shownLayers())
    for (const { span, values } of curveOf(layer))
      rows.push([layer.name, regionName(), ...span, ...values, unitOf(layer), regionOf(layer).length, layer.debiasedMeans ? "yes" : "no"]);
  saveTsv("curves", rows);
}
