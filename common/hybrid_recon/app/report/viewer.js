"use strict";
// The report's viewer. viewer.py makes its data. Text from a file only ever reaches the page as textContent.

const data = JSON.parse(document.getElementById("viewer-data").textContent);
const part = (name) => document.getElementById(`viewer-${name}`);
const [width, height] = data.size;
const [image, direct] = data.layers;
const OVERLAY_GAIN = 5; // as in the still pictures
const KEPT_SLICES = 48;
const decoded = new Map();
let shown = null;
let cursor = null;
let latest = 0;

/** The value of each grey, by the layer's curve. */
function valueTable(layer) {
  const table = new Float32Array(layer.exact ? 65536 : 256);
  for (let grey = 0, knot = 1; grey < table.length; grey++) {
    while (knot < layer.levels.length - 1 && layer.levels[knot] < grey) knot++;
    const share = (grey - layer.levels[knot - 1]) / (layer.levels[knot] - layer.levels[knot - 1]);
    table[grey] = layer.values[knot - 1] + share * (layer.values[knot] - layer.values[knot - 1]);
  }
  return table;
}

async function decode(layer, address) {
  const picture = new Image();
  picture.src = address;
  await picture.decode();
  const canvas = Object.assign(document.createElement("canvas"), { width, height: picture.height });
  const context = canvas.getContext("2d", { willReadFrequently: true });
  context.drawImage(picture, 0, 0);
  const bytes = context.getImageData(0, 0, width, picture.height).data;
  const table = (layer.table ??= valueTable(layer));
  const values = new Float32Array(width * height);
  for (let at = 0; at < values.length; at++) {
    values[at] = table[layer.exact ? 256 * bytes[4 * at] + bytes[4 * (at + values.length)] : bytes[4 * at]];
  }
  return values;
}

function valuesOf(layer) {
  if (!layer) return null;
  const frame = Math.min(part("frame").valueAsNumber, layer.pictures.length - 1);
  const slice = part("slice").valueAsNumber;
  const key = `${frame} ${slice} ${layer.name}`;
  if (!decoded.has(key)) {
    if (decoded.size >= KEPT_SLICES) decoded.delete(decoded.keys().next().value);
    decoded.set(key, decode(layer, layer.pictures[frame][slice]));
  }
  return decoded.get(key);
}

const chosenLayer = () => data.layers[part("layer").selectedIndex];
const wipeColumn = () => (chosenLayer() === image ? (part("wipe").valueAsNumber / 100) * width : width);
const rounded = (value) => Number(value.toPrecision(4));

async function update() {
  const turn = ++latest;
  const layer = chosenLayer();
  const [own, ours, theirs, residual, scores] = await Promise.all([layer, image, direct, data.residual, data.scores].map(valuesOf));
  if (turn !== latest) return;
  shown = { layer, own, ours, theirs, residual, scores };
  part("slice-name").textContent = `${data.axes[2]} = ${data.slices[part("slice").valueAsNumber]}`;
  part("frame-name").textContent = data.frames[part("frame").valueAsNumber];
  draw();
  drawMarks();
  tell();
}

function draw() {
  const context = part("canvas").getContext("2d");
  const picture = context.createImageData(width, height);
  const span = Math.max(part("width").valueAsNumber || 0, Number.MIN_VALUE);
  const black = (part("level").valueAsNumber || 0) - span / 2;
  const [wipe, overlay] = [wipeColumn(), part("overlay").value];
  const full = overlay === "scores" ? data.threshold : (shown.layer.units === image.units ? span : image.window[1]) / OVERLAY_GAIN;
  for (let at = 0; at < width * height; at++) {
    const value = (at % width < wipe ? shown.own : shown.theirs)[at];
    const grey = 255 * Math.min(Math.max((value - black) / span, 0), 1);
    const over = overlay === "change" ? shown.ours[at] - shown.theirs[at] : (shown[overlay]?.[at] ?? 0);
    const cover = 0.85 * Math.min(Math.abs(over) / full, 1);
    const rest = grey * (1 - cover);
    picture.data[4 * at] = rest + cover * (over > 0 ? 255 : 30);
    picture.data[4 * at + 1] = rest + cover * (overlay !== "residual" && over > 0 ? 60 : 150);
    picture.data[4 * at + 2] = rest + cover * (over > 0 ? 20 : 255);
    picture.data[4 * at + 3] = 255;
  }
  context.putImageData(picture, 0, 0);
  part("edge").hidden = wipe >= width;
  part("edge").style.left = `${(100 * wipe) / width}%`;
  part("wipe").disabled = shown.layer !== image;
}

function drawMarks() {
  const [slice, frame] = [data.slices[part("slice").valueAsNumber], data.frame_numbers[part("frame").valueAsNumber]];
  const marks = data.marks[part("overlay").value === "probe" ? "probe" : "spots"];
  const rings = marks.filter((mark) => mark.slice === slice && (mark.frame ?? frame) === frame).map((mark) => {
    const ring = Object.assign(document.createElement("i"), { className: "mark" });
    Object.assign(ring.style, { left: `${mark.left}%`, top: `${mark.top}%`, width: `${mark.width}%`, color: mark.colour });
    ring.append(Object.assign(document.createElement("b"), { textContent: mark.text }));
    return ring;
  });
  part("marks").replaceChildren(...rings);
}

/** Shows a mark's slice, or the nearest that the page holds, with the values there. */
function goTo(mark) {
  for (const [name, held] of [["slice", data.slices], ["frame", data.frame_numbers]]) {
    const distances = held.map((number) => Math.abs(number - mark[name]));
    if (mark[name] !== null) part(name).value = distances.indexOf(Math.min(...distances));
  }
  cursor = [Math.floor((mark.left * width) / 100), Math.floor((mark.top * height) / 100)];
  update();
}

/** The values under the cursor. */
function tell() {
  if (!cursor || !shown) return;
  const at = cursor[1] * width + cursor[0];
  const reading = (layer, values) =>
    `${layer.name} ${layer.exact ? "" : "≈ "}${layer.units === "HU" ? Math.round(values[at]) : rounded(values[at])} ${layer.units}`.trim();
  const place = cursor.map((index, axis) => `${data.axes[axis]} = ${index * data.step}`).join(", ");
  const other = shown.layer === direct ? reading(image, shown.ours) : reading(direct, shown.theirs);
  const score = part("overlay").value === "scores" ? [`Score ≈ ${shown.scores[at].toFixed(0)}`] : [];
  part("value").textContent = [place, reading(shown.layer, shown.own), other, ...score].join("\n");
}

function setWindow([level, span]) {
  part("level").value = rounded(level);
  part("width").value = rounded(span);
}

function move(name, steps) {
  part(name).stepUp(steps);
  update();
}

function onPointer(event) {
  const box = part("canvas").getBoundingClientRect();
  const within = (share, count) => Math.min(Math.max(Math.floor(share * count), 0), count - 1);
  cursor = [within((event.clientX - box.left) / box.width, width), within((event.clientY - box.top) / box.height, height)];
  if (event.buttons === 1 && event.type === "pointermove" && shown) {
    const span = part("width").valueAsNumber;
    setWindow([part("level").valueAsNumber + (span * event.movementY) / 300, span * Math.exp(event.movementX / 200)]);
    draw();
  }
  tell();
}

function layOut() {
  const [wide, tall] = [width * data.pixel_mm[0], height * data.pixel_mm[1]];
  Object.assign(part("canvas"), { width, height });
  Object.assign(part("stage").style, { aspectRatio: wide / tall, width: `min(100%, ${(80 * wide) / tall}vh)` });
  ["left", "right", "top", "bottom"].forEach((side, index) => (part(side).textContent = data.letters.flat()[index]));
  const decade = 10 ** Math.floor(Math.log10(wide / 4));
  const bar = decade * [5, 2, 1].find((factor) => factor * decade <= wide / 4);
  part("scale").style.width = `${(100 * bar) / wide}%`;
  part("scale").textContent = `${rounded(bar)} mm`;
  for (const [name, count] of [["slice", data.slices.length], ["frame", data.frames.length]]) {
    Object.assign(part(name), { max: count - 1, value: Math.floor(count / 2) });
    part(name).parentElement.hidden = count < 2;
  }
  part("layer").append(...data.layers.map((layer) => new Option(layer.name)));
  for (const [name, range] of [["Reset"], ...Object.entries(data.presets)]) {
    const button = Object.assign(document.createElement("button"), { type: "button", textContent: name });
    button.addEventListener("click", () => (setWindow(range ?? chosenLayer().window), update()));
    part("presets").append(button);
  }
  setWindow(image.window);
}

function listen() {
  part("layer").addEventListener("input", () => {
    if (chosenLayer().units !== shown?.layer.units || chosenLayer().name.startsWith("Map")) setWindow(chosenLayer().window);
  });
  part("controls").addEventListener("input", update);
  for (const link of document.querySelectorAll("[data-spot]")) {
    link.addEventListener("click", () => goTo(data.marks.spots[link.dataset.spot]));
  }
  part("overlay").addEventListener("input", () => {
    const probed = part("overlay").value === "probe" ? data.marks.probe : [];
    const here = probed.some((mark) => mark.slice === data.slices[part("slice").valueAsNumber]);
    if (probed.length && !here) goTo(probed[Math.floor(probed.length / 2)]);
  });
  for (const type of ["pointermove", "pointerdown"]) part("stage").addEventListener(type, onPointer);
  if (data.slices.length > 1) {
    const onWheel = (event) => (event.preventDefault(), move("slice", Math.sign(event.deltaY)));
    part("stage").addEventListener("wheel", onWheel, { passive: false });
  }
  part("stage").addEventListener("keydown", (event) => {
    const moves = { ArrowUp: ["slice", -1], ArrowDown: ["slice", 1], ArrowLeft: ["frame", -1], ArrowRight: ["frame", 1] };
    if (!(event.key in moves)) return;
    event.preventDefault();
    move(...moves[event.key]);
  });
}

layOut();
listen();
update().then(() => (document.getElementById("viewer").hidden = false));
