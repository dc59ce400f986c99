// What the reader does: the controls, the pointer, the keys and the links to places.

const viewer = document.getElementById("viewer");
const DRAG_PIXELS = 4; // A pointer that moves less has clicked.
const WHEEL_PIXELS = 40; // for one slice, so that a touchpad does not race through them
let pending = 0;
let windowed = null; // the layer and frame that the window was set for

/** The viewer is marked as busy until all such work is done. */
async function busyWith(work) {
  viewer.ariaBusy = ++pending > 0;
  await Promise.all(work);
  viewer.ariaBusy = --pending > 0;
}

/** Another layer gets its own window. Frames that differ in contrast keep the reader's, scaled to their brightness. */
function followWindow() {
  const [layer, frame] = [chosenLayer(), chosenFrame()];
  const [own, former] = [ownWindow(layer, frame), ownWindow(windowed.layer, windowed.frame)];
  if (layer !== windowed.layer && ![layer, windowed.layer].every((each) => [image, direct].includes(each))) setWindow(own);
  else if (own[1] !== former[1]) setWindow(chosenWindow().map((value) => (value * own[1]) / former[1]));
  windowed = { layer, frame };
}

function update() {
  followWindow();
  part("slice").value = chosenSlice();
  part("slice").ariaValueText = part("slice-name").textContent = `${"xyz"[data.axis]} = ${state.cursor[data.axis]}`;
  part("frame").ariaValueText = part("frame-name").textContent = data.frame_names[chosenFrame()];
  part("wipe").disabled = chosenLayer() !== image || !data.comparable;
  part("panes").dataset.count = panes.filter((pane) => pane.viewOf()).length;
  part("panes").classList.toggle("inverted", part("invert").checked);
  drawLegend();
  drawVerdicts();
  remember();
  const region = regionVoxels();
  busyWith([...panes.map((pane) => pane.draw()), tellValues(state.cursor), tellRegion(region), drawCurve(region)]);
}

function goTo(place) {
  placeCursor(place.voxel);
  if ((place.frame ?? null) !== null) part("frame").value = nearest(data.frames, place.frame);
}

function pointAt(pane, voxel) {
  placeCursor(voxel);
  state.placed = true;
  if (!pane.projects) state.regionNormal = pane.view.normal;
}

function onDrag(pane, drag, event) {
  const [shares, tool] = [pane.sharesAt(event), part("tool").value];
  if (drag.wipe) {
    part("wipe").value = clamp(100 * shares[0], 0, 99.5); // At 100 the line would go from under the pointer.
  } else if (tool === "region" && !pane.projects) {
    pointAt(pane, drag.voxel);
    const centre = sharesOf(pane.view, drag.voxel);
    const radius = Math.hypot(...shares.map((share, side) => (share - centre[side]) * pane.view.size_mm[side]));
    part("diameter").value = Number((2 * radius).toPrecision(3));
  } else if (tool === "pan") {
    pane.centre(pane.middle().map((share, side) => share + drag.shares[side] - shares[side]));
  } else if (tool === "window") {
    const [black, white] = drag.window;
    const level = (black + white) / 2 + ((white - black) * (event.clientY - drag.y)) / 300;
    const width = (white - black) * Math.exp((event.clientX - drag.x) / 200);
    setWindow([level - width / 2, level + width / 2]);
  } else {
    pointAt(pane, pane.voxelAt(shares));
  }
  update();
}

function listenToPointer(pane) {
  let drag = null;
  let engaged = false; // The wheel is the page's, but from a click on the picture until the pointer leaves it.
  let rolled = 0;
  const on = (type, listener) => pane.element.addEventListener(type, listener, { passive: false });
  on("pointerdown", (event) => {
    if (event.button !== 0) return;
    const [x, y, wipe] = [event.clientX, event.clientY, Boolean(event.target.closest(".wipe"))];
    const shares = pane.sharesAt(event);
    drag = { x, y, wipe, shares, moved: false, voxel: pane.voxelAt(shares), window: chosenWindow() };
    pane.pressed = engaged = true;
    pane.element.setPointerCapture(event.pointerId);
  });
  on("pointermove", (event) => {
    if (!drag) return busyWith([tellValues(pane.voxelAt(pane.sharesAt(event)))]);
    const [across, down] = [event.clientX - drag.x, event.clientY - drag.y].map(Math.abs);
    // A finger that goes up or down is about to scroll the page.
    drag.moved ||= Math.hypot(across, down) > DRAG_PIXELS && (event.pointerType === "mouse" || across > down);
    if (drag.moved) onDrag(pane, drag, event);
  });
  on("pointerup", () => {
    if (drag && !drag.moved && !drag.wipe) pointAt(pane, drag.voxel), update();
    pane.pressed = drag = null;
  });
  on("pointercancel", () => (pane.pressed = drag = null));
  on("pointerleave", () => ((engaged = false), busyWith([tellValues(state.cursor)])));
  on("wheel", (event) => {
    if (!engaged || pane.projects || event.ctrlKey || !event.deltaY) return;
    const [{ normal }, before] = [pane.view, state.cursor];
    stepCursor(normal, Math.sign(event.deltaY));
    if (state.cursor[normal] === before[normal]) return; // Past the last slice, the page scrolls on.
    event.preventDefault();
    rolled += event.deltaMode ? WHEEL_PIXELS : Math.abs(event.deltaY);
    if (rolled < WHEEL_PIXELS) state.cursor = before;
    else (rolled = 0), update();
  });
}

function onKey(pane, event) {
  const arrow = { ArrowLeft: [0, -1], ArrowRight: [0, 1], ArrowUp: [1, -1], ArrowDown: [1, 1] }[event.key];
  const [page, frame] = [{ PageUp: -1, PageDown: 1 }[event.key], { ",": -1, ".": 1 }[event.key]];
  if (event.altKey || event.ctrlKey || event.metaKey || !(arrow || page || frame)) return;
  event.preventDefault();
  const [{ axes, flips, normal }, pace] = [pane.view, event.shiftKey ? 10 : 1];
  if (page) stepCursor(normal, page * pace);
  if (frame) part("frame").stepUp(frame);
  if (arrow) {
    const [side, sign] = arrow;
    stepCursor(axes[side], (flips[side] ? -sign : sign) * pace);
    pointAt(pane, pane.projects ? pane.voxelAt(sharesOf(pane.view, state.cursor)) : state.cursor);
  }
  update();
}

function onInput({ target }) {
  if (target === part("slice")) state.cursor[data.axis] = data.slices[target.valueAsNumber];
  if (target === part("diameter")) state.placed = true;
  if (target === part("planes") && target.value !== "all") state.regionNormal = allViews()[target.value].normal;
  if (target === part("overlay") && target.value === "probe") {
    const slices = data.places.probe.map((lesion) => lesion.voxel[data.axis]);
    state.cursor[data.axis] = slices[nearest(slices, state.cursor[data.axis])];
    placeCursor(state.cursor);
  }
  update();
}

/** A link names a list of `data.places`, and a place in it. */
function onLink(event) {
  const link = event.target.closest("[data-places]");
  if (!link) return;
  event.preventDefault();
  const list = link.dataset.places;
  goTo(data.places[list][link.dataset.index]);
  state.placed ||= list !== "parts";
  part("marked").checked = true;
  if (list === "probe") part("overlay").value = "probe";
  if (list === "spots" && part("overlay").value === "probe") part("overlay").value = "";
  update();
  part("panes").scrollIntoView({ block: "nearest" });
  panes.find((pane) => pane.viewOf()).element.focus({ preventScroll: true });
}

function onPreset({ target }) {
  if (!target.matches("button")) return;
  const preset = data.presets[target.value]?.[1];
  // Presets are in the image's units, which a map has only if it is a multiple of the image.
  if (preset && chosenLayer() !== direct && !isMultiple(chosenLayer())) part("layer").selectedIndex = 0;
  followWindow();
  const factor = chosenLayer() === direct ? 1 : chosenLayer().values.at(-1) / image.values.at(-1) || 1;
  setWindow(preset?.map((value) => value * factor) ?? ownWindow(chosenLayer(), chosenFrame()));
  update();
}

function start() {
  // A scan opens at its worst failure, or else where it is hottest.
  const worst = data.places.parts.find((judged) => judged.worst);
  part("frame").value = Math.floor(data.frames.length / 2);
  goTo(worst ?? data.places.hottest[0] ?? { voxel: state.cursor });
  setWindow(ownWindow(image, chosenFrame()));
  recall();
  windowed = { layer: chosenLayer(), frame: chosenFrame() };
  viewer.addEventListener("input", onInput);
  part("presets").addEventListener("click", onPreset);
  document.addEventListener("click", onLink);
  for (const pane of panes) {
    listenToPointer(pane);
    pane.element.addEventListener("keydown", (event) => onKey(pane, event));
  }
  viewer.hidden = false;
  update();
}

start();
