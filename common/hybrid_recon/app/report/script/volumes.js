// From the pictures that viewer.py stores to values at voxels. A voxel is [x, y, z].
// The scripts of this folder are joined into one. Text from a file only ever reaches the page as textContent.

const data = JSON.parse(document.getElementById("viewer-data").textContent);
const [image, direct] = data.layers;
const [columnAxis, rowAxis] = [0, 1, 2].filter((axis) => axis !== data.axis);
const KEPT_VOXELS = 150e6;
const LONGEST_SIDE = 1024;

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const range = (count) => Array.from({ length: count }, (_, index) => index);
const nearest = (numbers, wanted) =>
  numbers.reduce((best, number, at) => (Math.abs(number - wanted) < Math.abs(numbers[best] - wanted) ? at : best), 0);

/** How many pixels a picture has along each axis. */
const pixels = data.shape.map((size, axis) =>
  axis === data.axis ? Math.min(size, LONGEST_SIDE) : Math.ceil(size / data.step),
);
/** For each slice of the image, the nearest of those that the page holds. */
const heldSlice = range(data.shape[data.axis]).map((index) => nearest(data.slices, index));
const offsetOf = (voxel) =>
  Math.floor(voxel[rowAxis] / data.step) * pixels[columnAxis] + Math.floor(voxel[columnAxis] / data.step);

for (const layer of [...data.layers, ...Object.values(data.overlays)]) {
  layer.pictures ??= image.pictures;
  layer.table = new Float32Array(layer.exact ? 65536 : 256);
  for (let grey = 0, knot = 1; grey < layer.table.length; grey++) {
    while (knot < layer.levels.length - 1 && layer.levels[knot] < grey) knot++;
    const share = (grey - layer.levels[knot - 1]) / (layer.levels[knot] - layer.levels[knot - 1]);
    layer.table[grey] = layer.values[knot - 1] + share * (layer.values[knot] - layer.values[knot - 1]);
  }
}

const decoded = new Map();
const scratch = document.createElement("canvas").getContext("2d", { willReadFrequently: true });

async function decode(address, exact) {
  const picture = new Image();
  await new Promise((onload, onerror) => Object.assign(picture, { onload, onerror, src: address }));
  Object.assign(scratch.canvas, { width: picture.width, height: picture.height });
  scratch.drawImage(picture, 0, 0);
  const bytes = scratch.getImageData(0, 0, picture.width, picture.height).data;
  const count = pixels[columnAxis] * pixels[rowAxis];
  const greys = new (exact ? Uint16Array : Uint8Array)(count);
  for (let at = 0; at < count; at++) greys[at] = exact ? 256 * bytes[4 * at] + bytes[4 * (at + count)] : bytes[4 * at];
  return greys;
}

/** The greys of some held slices, at those slices' places in an array. A layer of one frame stands for all. */
async function greysOf(layer, frame, slices) {
  const addresses = layer.pictures[Math.min(frame, layer.pictures.length - 1)];
  const stack = [];
  const fill = async (slice) => {
    const address = addresses[slice];
    if (!decoded.has(address)) {
      if (decoded.size * pixels[columnAxis] * pixels[rowAxis] > KEPT_VOXELS) decoded.delete(decoded.keys().next().value);
      decoded.set(address, decode(address, layer.exact));
    }
    stack[slice] = await decoded.get(address);
  };
  await Promise.all([...new Set(slices)].map(fill));
  return stack;
}

async function valuesAt(layer, frame, voxels) {
  const slices = voxels.map((voxel) => heldSlice[voxel[data.axis]]);
  const stack = await greysOf(layer, frame, slices);
  return voxels.map((voxel, at) => layer.table[stack[slices[at]][offsetOf(voxel)]]);
}

/** The index of the voxels at a share of the way rightwards (side 0) or downwards (side 1) through a view. */
function indexAt(view, side, share) {
  const size = data.shape[view.axes[side]];
  const index = clamp(Math.floor(share * size), 0, size - 1);
  return view.flips[side] ? size - 1 - index : index;
}

/** The other way round: where a voxel's centre lies in a view, as two shares. */
const sharesOf = (view, voxel) =>
  view.axes.map((axis, side) => Math.abs(view.flips[side] - (voxel[axis] + 0.5) / data.shape[axis]));

/** The voxel indices of a view's columns (side 0) or rows (side 1). */
const indicesOf = (view, side) =>
  range(pixels[view.axes[side]]).map((pixel, _, all) => indexAt(view, side, (pixel + 0.5) / all.length));

/** The values of one plane, row by row as the view shows them. */
async function planeOf(layer, frame, view, depth) {
  const stack = await greysOf(layer, frame, view.normal === data.axis ? [heldSlice[depth]] : heldSlice);
  return cut(layer, stack, view, depth);
}

function cut(layer, stack, view, depth) {
  // A voxel's held slice and its offset there are each a sum of one term for every axis.
  const term = (axis, index) =>
    axis === data.axis ? [heldSlice[index], 0] : [0, offsetOf(Object.assign([0, 0, 0], { [axis]: index }))];
  const [columns, rows] = [0, 1].map((side) => indicesOf(view, side).map((index) => term(view.axes[side], index)));
  const [slice, offset] = term(view.normal, depth);
  const values = new Float32Array(columns.length * rows.length);
  let at = 0;
  for (const row of rows) {
    for (const column of columns) values[at++] = layer.table[stack[slice + row[0] + column[0]][offset + row[1] + column[1]]];
  }
  return values;
}

/** The maximum-intensity projection: its `values`, and the `depths` that they come from. A layer keeps its last. */
function projectionOf(layer, frame, view) {
  if (layer.projected?.frame !== frame || layer.projected.view !== view) {
    layer.projected = { frame, view, result: project(layer, frame, view) };
  }
  return layer.projected.result;
}

async function project(layer, frame, view) {
  const stack = await greysOf(layer, frame, heldSlice);
  const values = new Float32Array(pixels[view.axes[0]] * pixels[view.axes[1]]).fill(-Infinity);
  const depths = new Int32Array(values.length);
  for (const depth of view.normal === data.axis ? data.slices : range(pixels[view.normal]).map((at) => at * data.step)) {
    const plane = cut(layer, stack, view, depth);
    for (let at = 0; at < values.length; at++) {
      if (plane[at] > values[at]) (values[at] = plane[at]), (depths[at] = depth);
    }
  }
  return { values, depths };
}
