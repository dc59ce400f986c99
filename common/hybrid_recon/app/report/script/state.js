// What is shown. The controls hold most of it, and every picture is drawn from them, so that the two always agree.

const part = (name) => document.getElementById(`viewer-${name}`);
const made = (tag, properties) => Object.assign(document.createElement(tag), properties);

const state = {
  cursor: data.shape.map((size) => Math.floor(size / 2)),
  placed: false, // whether the reader has put the cursor anywhere
  regionNormal: data.axis, // of the plane that the region lies in
};

const chosenLayer = () => data.layers[part("layer").selectedIndex];
/** Whether a map is the image in other units, as SUV is. */
const isMultiple = (layer) => layer.pictures === image.pictures;
const chosenFrame = () => part("frame").valueAsNumber;
const chosenSlice = () => heldSlice[state.cursor[data.axis]];
const sliceView = () => data.slice_views[Math.min(chosenSlice(), data.slice_views.length - 1)];
const allViews = () => [sliceView(), ...data.side_views];
const ownWindow = (layer, frame) => layer.windows[Math.min(frame, layer.windows.length - 1)];
/** The share of a picture's width that is left of the wipe. */
const wipeShare = () => (part("wipe").disabled ? 1 : part("wipe").valueAsNumber / 100);

/** Black and white. */
function chosenWindow() {
  const [level, width] = [part("level").valueAsNumber || 0, Math.max(part("width").valueAsNumber || 0, 1e-30)];
  return [level - width / 2, level + width / 2];
}

function setWindow([black, white]) {
  part("level").value = decimal((black + white) / 2, false);
  part("width").value = decimal(white - black, false);
}

/** The cursor stays on a slice that the page holds. */
function placeCursor(voxel) {
  state.cursor = voxel.map((index, axis) => clamp(index, 0, data.shape[axis] - 1));
  state.cursor[data.axis] = data.slices[chosenSlice()];
}

function stepCursor(axis, steps) {
  const voxel = [...state.cursor];
  if (axis === data.axis) voxel[axis] = data.slices[clamp(chosenSlice() + steps, 0, data.slices.length - 1)];
  else voxel[axis] += steps * data.step;
  placeCursor(voxel);
}

/** Four significant digits, or all of a whole number's, and never an exponent. */
function decimal(value, useGrouping = true) {
  const digits = Math.abs(value) >= 1000 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: 4 };
  return (value + 0).toLocaleString("en-US", { ...digits, useGrouping });
}

/** A layer's value, with no more digits than the page has of it. */
function amount(layer, value, decimalsOfHu = 0) {
  const grain = (layer.values.at(-1) - layer.values[0]) / (layer.exact ? 65535 : 2550);
  const unit = layer.units === "HU" ? 10 ** -decimalsOfHu : 10 ** Math.ceil(Math.log10(grain));
  return decimal(Math.round(value / unit) * unit);
}

const withUnits = (text, layer) => `${text} ${layer.units}`.trim();

// A browser may drop a page that is left. The tab then keeps what was shown, for Back and Reload.
const STORED_AS = `hybrid-recon ${location.pathname} ${document.getElementById("viewer").dataset.created} ${data.shape}`;
const controls = () => [...document.querySelectorAll("#viewer :is(input, select)")];
const fieldOf = (control) => (control.type === "checkbox" ? "checked" : "value");

function remember() {
  const values = Object.fromEntries(controls().map((control) => [control.id, control[fieldOf(control)]]));
  try {
    sessionStorage.setItem(STORED_AS, JSON.stringify({ state, values }));
  } catch {
    // Where storage is forbidden, the page starts afresh.
  }
}

function recall() {
  let stored = null;
  try {
    stored = JSON.parse(sessionStorage.getItem(STORED_AS));
  } catch {
    // The same.
  }
  if (!stored) return;
  Object.assign(state, stored.state);
  for (const control of controls()) control[fieldOf(control)] = stored.values[control.id];
}
