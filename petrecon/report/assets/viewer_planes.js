// Drawing the planes. Each runs against its axes, right to left and front to back, as radiologists look.
"use strict";

const VIEWS = [
  { across: 0, down: 1, through: 2, marks: ["R", "L", "A"] },
  { across: 0, down: 2, through: 1, marks: ["R", "L", "S"] },
  { across: 1, down: 2, through: 0, marks: ["A", "P", "S"] },
  { across: 0, down: 2, through: 1, marks: ["R", "L", "S"], projects: true },
];
const [CLIPPED, OUTLINE, CURSOR] = [[61, 220, 132], [255, 255, 255], "#4fd8e8"];
const MOST_PIXELS = 160000;
const field = { zoom: 1, whole: apply(base.toMm, base.shape.map((n) => (n - 1) / 2)) };
field.extent = base.toMm.map((row) => base.shape.reduce((sum, n, a) => sum + Math.abs(row[a]) * n, 0));
field.centre = [...field.whole];

// Millimetres per CSS pixel.
const scaleOf = (canvas, { across, down }) =>
  Math.max(field.extent[across] / canvas.clientWidth, field.extent[down] / canvas.clientHeight) / field.zoom;

// Pan as little as keeps the cursor well within every plane.
function followCursor() {
  const reach = (a) => (field.zoom > 1 ? (0.4 * field.extent[a]) / field.zoom : Infinity);
  field.centre = field.centre.map((mm, a) => clamp(mm, cursor[a] - reach(a), cursor[a] + reach(a)));
}

function placeAt(canvas, view, x, y) {
  const [place, scale] = [[...cursor], scaleOf(canvas, view)];
  place[view.across] = field.centre[view.across] - (x - canvas.clientWidth / 2) * scale;
  place[view.down] = field.centre[view.down] - (y - canvas.clientHeight / 2) * scale;
  return place;
}

// The maximum along each front-to-back row of voxels, as a layer of one row.
function projectionOf(layer) {
  const [volume, [nx, ny, nz]] = [volumeOf(layer), layer.shape];
  if (!layer.projection) {
    layer.projection = new Float32Array(nx * nz).fill(NaN);
    for (let k = 0, i = 0; k < nz; k++)
      for (let j = 0; j < ny; j++)
        for (let at = k * nx; at < (k + 1) * nx; at++, i++)
          if (volume[i] === volume[i] && !(volume[i] <= layer.projection[at])) layer.projection[at] = volume[i];
  }
  return [{ shape: [nx, 1, nz], toVoxel: [layer.toVoxel[0], [0, 0, 0, 0], layer.toVoxel[2]] }, layer.projection];
}

function sampled(layer, canvas, view, width, height) {
  const [grid, volume] = view.projects ? projectionOf(layer) : [layer, volumeOf(layer)];
  const step = canvas.clientWidth / width;
  const [first, mm] = [placeAt(canvas, view, step / 2, step / 2), step * scaleOf(canvas, view)];
  const [values, at] = [new Float32Array(width * height), [...first]];
  for (let y = 0, i = 0; y < height; y++) {
    at[view.down] = first[view.down] - y * mm;
    for (let x = 0; x < width; x++, i++) {
      at[view.across] = first[view.across] - x * mm;
      const index = indexAt(grid, at[0], at[1], at[2]);
      values[i] = index < 0 ? NaN : volume[index];
    }
  }
  return values;
}

function paint(pixels, layer, values, opacity) {
  const [[low, high], palette] = [windowOf(layer), palettes[layer.palette]];
  const marks = byId("clipped").checked && layer.kind !== "anatomy";
  for (let i = 0; i < values.length; i++) {
    if (values[i] !== values[i]) continue;
    const share = (values[i] - low) / (high - low) || 0;
    const isClipped = marks && (share > 1.0005 || (low < 0 && share < -0.0005));
    const [colours, shade] = [isClipped ? CLIPPED : palette, isClipped ? 0 : 3 * Math.round(255 * clamp(share, 0, 1))];
    for (let c = 0; c < 3; c++) pixels[4 * i + c] += opacity * (colours[shade + c] - pixels[4 * i + c]);
  }
}

function outline(pixels, labels, width) {
  for (let i = 0; i + width < labels.length; i++) {
    const own = labels[i] || 0;
    if (own !== (labels[i + width] || 0) || ((i + 1) % width && own !== (labels[i + 1] || 0)))
      for (let c = 0; c < 3; c++) pixels[4 * i + c] = (pixels[4 * i + c] + OUTLINE[c]) / 2;
  }
}

function drawMarks(pen, layer, canvas, view) {
  const [width, height, scale] = [canvas.clientWidth, canvas.clientHeight, scaleOf(canvas, view)];
  const x = width / 2 - (cursor[view.across] - field.centre[view.across]) / scale;
  const y = height / 2 - (cursor[view.down] - field.centre[view.down]) / scale;
  Object.assign(pen, { strokeStyle: CURSOR, fillStyle: CURSOR, font: "13px system-ui, sans-serif", textAlign: "center" });
  pen.stroke(new Path2D(`M${x - 14} ${y}h9m10 0h9M${x} ${y - 14}v9m0 10v9`));
  if (byId("region").value === "sphere") {
    pen.beginPath();
    pen.arc(x, y, diameter / 2 / scale, 0, 2 * Math.PI);
    pen.stroke();
  }
  const [left, right, top] = view.marks.map((mark) => mark + (layer.sidesKnown ? "" : "?"));
  pen.fillText(left, 11, height / 2 + 5);
  pen.fillText(right, width - 11, height / 2 + 5);
  pen.fillText(top + (view.projects ? ", maximum" : ""), width / 2, 14);
  canvas.setAttribute("aria-label", `${layer.name}: ${left} at the left, ${right} at the right, ${top} at the top`);
}

function drawPlane(layer, canvas, view) {
  const [wide, high, density] = [canvas.clientWidth, canvas.clientHeight, window.devicePixelRatio];
  if (!wide || !high) return;
  const width = Math.ceil(wide / Math.max(Math.sqrt((wide * high) / MOST_PIXELS), 1));
  const height = Math.ceil((high * width) / wide);
  const picture = new ImageData(width, height);
  new Uint32Array(picture.data.buffer).fill(0xff000000);
  const values = (each) => sampled(each, canvas, view, width, height);
  const [under, labels] = view.projects ? [] : [layer.kind !== "anatomy" && chosen("under"), chosen("outlines")];
  if (under) paint(picture.data, under, values(under), 1);
  paint(picture.data, layer, values(layer), under ? byId("opacity").valueAsNumber : 1);
  if (labels) outline(picture.data, values(labels), width);
  const small = element("canvas", null, { width, height });
  small.getContext("2d").putImageData(picture, 0, 0);
  Object.assign(canvas, { width: wide * density, height: high * density });
  const pen = canvas.getContext("2d");
  pen.scale(density, density);
  pen.drawImage(small, 0, 0, wide, (height * wide) / width);
  drawMarks(pen, layer, canvas, view);
}

function drawCaption(layer) {
  const [volume, ends, palette, pen] = [volumeOf(layer), windowOf(layer), palettes[layer.palette], layer.bar.getContext("2d")];
  for (let i = 0; i < 256; i++) {
    pen.fillStyle = `rgb(${palette.slice(3 * i, 3 * i + 3)})`;
    pen.fillRect(i, 0, 1, 1);
  }
  layer.ends.forEach((input, end) => {
    input.step = 10 ** Math.floor(Math.log10(Math.abs(ends[1] - ends[0]) * gainOf(layer) / 10 || 1));
    if (input === document.activeElement) return;
    input.value = short(ends[end] * gainOf(layer));
    input.ariaInvalid = "false";
  });
  const top = ends[1] + 0.0005 * (ends[1] - ends[0]);
  layer.over.textContent = volume.some((value) => value > top) ? "▲" : "";
  layer.readout.textContent = short(volume[indexAt(layer, ...cursor)] * gainOf(layer));
  layer.timing.textContent = timingOf(layer);
}

// One picture of all panels, each row under its name, time and window.
function savePanels() {
  const [whole, density] = [byId("layers"), window.devicePixelRatio];
  const picture = element("canvas", null, { width: whole.scrollWidth * density, height: whole.scrollHeight * density });
  const [pen, origin] = [picture.getContext("2d"), whole.getBoundingClientRect()];
  pen.scale(density, density);
  pen.fillRect(0, 0, whole.scrollWidth, whole.scrollHeight);
  Object.assign(pen, { fillStyle: "#fff", font: "13px system-ui, sans-serif" });
  const boxOf = (part) => {
    const { left, top, width, height } = part.getBoundingClientRect();
    return [left - origin.left, top - origin.top + whole.scrollTop, width, height];
  };
  for (const layer of shownLayers()) {
    const [[x, y, width], [low, high]] = [boxOf(layer.figure), layer.ends.map((input) => input.value)];
    pen.fillText(`${layer.name}; ${timingOf(layer)}; ${low} to ${high} ${unitOf(layer)}`.replace("; ;", ";"), x + 2, y + 15, width - 74);
    pen.drawImage(layer.bar, x + width - 68, y + 4, 64, 12);
    for (const canvas of layer.canvases) if (!canvas.hidden) pen.drawImage(canvas, ...boxOf(canvas));
  }
  picture.toBlob((blob) => saveFile("panels.png", blob));
}
