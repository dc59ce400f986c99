// The pictures: the slice, the two planes across it, and a projection.

const OVERLAY_GAIN = 5; // as in the still pictures
const MOST_COVER = 0.85; // of the image, by an overlay
const [MORE, LESS, UNEXPLAINED] = [[255, 60, 20], [30, 150, 255], [255, 150, 20]];
const percent = (share) => `${100 * share}%`;

const OVERLAYS = {
  change: { colours: [LESS, MORE], note: "Red: the image is brighter than the direct reconstruction." },
  residual: { colours: [null, UNEXPLAINED], note: "It should look like noise." },
  scores: { colours: [LESS, MORE], note: "Red: the data asks for more." },
};

/** The chosen overlay, with the value at which it has its `full` colour. Null if it has no colours. */
function chosenOverlay() {
  const name = part("overlay").value;
  if (!(name in OVERLAYS)) return null;
  if (name === "scores") return { name, ...OVERLAYS[name], full: data.threshold, units: "standard deviations" };
  const [black, white] = [image, direct].includes(chosenLayer()) ? chosenWindow() : ownWindow(image, chosenFrame());
  return { name, ...OVERLAYS[name], full: (white - black) / OVERLAY_GAIN, units: image.units };
}

function drawLegend() {
  const [overlay, [low, bar, high, note]] = [chosenOverlay(), part("legend").children];
  part("legend").hidden = !part("overlay").value;
  low.hidden = bar.hidden = high.hidden = !overlay;
  note.textContent = overlay?.note ?? "The percent of each virtual lesion's contrast that shows. They are not in the image.";
  if (!overlay) return;
  const [less, more] = overlay.colours;
  const stops = [less, [128, 128, 128], more].filter(Boolean).map((colour) => `rgb(${colour})`);
  bar.style.background = `linear-gradient(to right, ${stops})`;
  low.textContent = less ? decimal(-overlay.full) : "0";
  high.textContent = withUnits(`${less ? "+" : ""}${decimal(overlay.full)}`, overlay);
}

class Pane {
  /** `viewOf` gives the view, or nothing while the pane is not wanted. */
  constructor(name, viewOf, projects = false) {
    this.element = part("pane").content.firstElementChild.cloneNode(true);
    Object.assign(this, { viewOf, projects, turn: 0, canvas: this.find("canvas") });
    this.element.id = `viewer-${name}`;
    part("panes").append(this.element);
  }

  find(selector) {
    return this.element.querySelector(selector);
  }

  async draw() {
    const [turn, view, frame] = [++this.turn, this.viewOf(), chosenFrame()];
    this.element.hidden = !view;
    if (!view) return;
    this.view = view;
    this.follow();
    this.label();
    this.drawMarks();
    const plane = async (layer) =>
      this.projects ? (await projectionOf(layer, frame, view)).values : planeOf(layer, frame, view, state.cursor[view.normal]);
    const difference = async () => {
      const [ours, theirs] = await Promise.all([image, direct].map(plane));
      return ours.map((value, at) => value - theirs[at]);
    };
    const overlay = this.projects ? null : chosenOverlay();
    const [left, right, over, projection] = await Promise.all([
      plane(chosenLayer()),
      wipeShare() < 1 && plane(direct),
      overlay && (overlay.name === "change" ? difference() : plane(data.overlays[overlay.name])),
      this.projects && projectionOf(chosenLayer(), frame, view),
    ]);
    if (turn !== this.turn) return;
    this.depths = projection?.depths;
    this.paint(left, right, over, overlay);
  }

  paint(left, right, over, overlay) {
    const [width, height] = this.view.axes.map((axis) => pixels[axis]);
    const [[black, white], wipe, inverted] = [chosenWindow(), wipeShare() * width, part("invert").checked];
    const picture = new ImageData(width, height);
    for (let at = 0; at < left.length; at++) {
      const share = clamp((((at % width) + 0.5 < wipe ? left : right)[at] - black) / (white - black), 0, 1);
      const grey = 255 * (inverted ? 1 - share : share);
      const tint = over && overlay.colours[over[at] > 0 ? 1 : 0];
      const cover = tint ? MOST_COVER * Math.min(Math.abs(over[at]) / overlay.full, 1) : 0;
      for (let channel = 0; channel < 3; channel++) {
        picture.data[4 * at + channel] = tint ? grey + cover * (tint[channel] - grey) : grey;
      }
      picture.data[4 * at + 3] = 255;
    }
    Object.assign(this.canvas, { width, height }).getContext("2d").putImageData(picture, 0, 0);
  }

  /** A zoomed picture keeps the cursor in its middle, but does not move from under the pointer. */
  follow() {
    const [shares, zoom] = [sharesOf(this.view, state.cursor), part("zoom").value];
    if (`${shares} ${zoom}` !== this.followed && !this.pressed) this.centre(shares);
    this.followed = `${shares} ${zoom}`;
    this.element.style.setProperty("--zoom", zoom);
  }

  centre(shares) {
    ["--x", "--y"].forEach((name, side) => this.element.style.setProperty(name, shares[side]));
  }

  /** The shares of the picture at the pane's middle. */
  middle() {
    const box = this.element.getBoundingClientRect();
    return this.sharesAt({ clientX: box.left + box.width / 2, clientY: box.top + box.height / 2 });
  }

  label() {
    const { name, normal, letters, size_mm } = this.view;
    const title = this.projects ? `${name} projection` : `${name}, ${"xyz"[normal]}\u00a0=\u00a0${state.cursor[normal]}`;
    this.find(".title").textContent = title;
    this.element.ariaLabel = title;
    ["left", "right", "top", "bottom"].forEach((side, at) => (this.find(`.${side}`).textContent = letters[at]));
    const longest = size_mm[0] / part("zoom").value / 4;
    const decade = 10 ** Math.floor(Math.log10(longest));
    const bar = decade * ([5, 2].find((factor) => factor * decade <= longest) ?? 1);
    this.find(".scale").textContent = `${decimal(bar)} mm`;
    this.element.style.setProperty("--aspect", size_mm[0] / size_mm[1]);
    this.element.style.setProperty("--bar", bar / size_mm[0]);
    this.find(".wipe").hidden = wipeShare() === 1;
    this.find(".wipe").style.left = percent(wipeShare());
  }

  /** The cursor, the region, and the rings that reach into this plane. */
  drawMarks() {
    const { normal, size_mm } = this.view;
    const at = (voxel, className, style = {}) => {
      const [element, [left, top]] = [made("i", { className }), sharesOf(this.view, voxel).map(percent)];
      Object.assign(element.style, { left, top, ...style });
      return element;
    };
    const stepMm = data.side_views.length ? Math.hypot(...data.affines[0].map((row) => row[normal])) : Infinity;
    const reaches = (mark) => this.projects || Math.abs(mark.voxel[normal] - state.cursor[normal]) <= mark.size_mm / 2 / stepMm;
    const frame = data.frames[chosenFrame()];
    const marks = data.places[part("overlay").value === "probe" ? "probe" : "spots"];
    const elements = marks.filter((mark) => reaches(mark) && (mark.frame ?? frame) === frame).map((mark) => {
      const ring = at(mark.voxel, "mark", { width: percent(mark.ring_mm / size_mm[0]), color: mark.colour });
      ring.append(made("b", { textContent: mark.text }));
      return ring;
    });
    if (state.placed || panes.filter((pane) => pane.viewOf()).length > 1) elements.push(at(state.cursor, "cursor"));
    if (regionMm() && normal === state.regionNormal && !this.projects) {
      elements.push(at(state.cursor, "region", { width: percent(regionMm() / size_mm[0]) }));
    }
    this.find(".marks").replaceChildren(...(part("marked").checked ? elements : []));
  }

  /** Where a pointer is on the picture, as two shares. */
  sharesAt(event) {
    const box = this.canvas.getBoundingClientRect();
    return [(event.clientX - box.left) / box.width, (event.clientY - box.top) / box.height];
  }

  /** In a projection it is the brightest voxel along the line of sight. */
  voxelAt(shares) {
    const voxel = [...state.cursor];
    this.view.axes.forEach((axis, side) => (voxel[axis] = indexAt(this.view, side, shares[side])));
    if (this.depths) {
      const [column, row] = this.view.axes.map((axis, side) => clamp(Math.floor(shares[side] * pixels[axis]), 0, pixels[axis] - 1));
      voxel[this.view.normal] = this.depths[row * this.canvas.width + column];
    }
    voxel[data.axis] = data.slices[heldSlice[voxel[data.axis]]];
    return voxel;
  }
}

const panes = [
  ...["slice", "across", "along"].map(
    (name, at) => new Pane(`pane-${name}`, () => ["all", `${at}`].includes(part("planes").value) && allViews()[at]),
  ),
  new Pane("pane-projection", () => allViews()[part("projection").value], true),
];
