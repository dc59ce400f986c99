// The numbers beside the pictures: values at a voxel, a region's statistics, a curve, and the verdicts.

const WORST_LAST = ["pass", "caution", "fail"];
const turns = { values: 0, region: 0, curve: 0 }; // Only the latest reading of each kind is shown.
const regionMm = () => Math.max(part("diameter").valueAsNumber || 0, 0);
const mean = (values) => values.reduce((sum, value) => sum + value, 0) / values.length;
const about = (layer) => (layer.exact ? "" : "≈ ");

function positionOf(voxel) {
  const [affine, z] = data.affines.length > 1 ? [data.affines[voxel[2]], 0] : [data.affines[0], voxel[2]];
  const position = affine.map((row) => row[0] * voxel[0] + row[1] * voxel[1] + row[2] * z + row[3]);
  return position.map((mm) => decimal(Number(mm.toFixed(4)), false)).join(", ");
}

async function tellValues(voxel) {
  const [turn, overlay] = [++turns.values, data.overlays[part("overlay").value]];
  const layers = [...data.layers, ...(overlay ? [overlay] : [])];
  const values = await Promise.all(layers.map((layer) => valuesAt(layer, chosenFrame(), [voxel])));
  if (turn !== turns.values) return;
  part("place").textContent = `Voxel ${voxel.join(", ")}, at ${positionOf(voxel)} mm LPS`;
  const lines = layers.map((layer, at) => withUnits(`${layer.name} ${about(layer)}${amount(layer, values[at][0])}`, layer));
  part("value").textContent = lines.join("\n");
}

/** Those whose centres lie in the circle round the cursor. Without a region, only the cursor's. */
function regionVoxels() {
  const view = allViews().find((each) => each.normal === state.regionNormal);
  const [columns, rows] = view.axes.map((axis, side) =>
    range(data.shape[axis])
      .map((index) => [index, ((index - state.cursor[axis]) * view.size_mm[side]) / data.shape[axis]])
      .filter(([, mm]) => Math.abs(mm) <= regionMm() / 2 + 1e-9),
  );
  return rows.flatMap(([row, down]) =>
    columns
      .filter(([, across]) => Math.hypot(across, down) <= regionMm() / 2 + 1e-9)
      .map(([column]) => Object.assign([...state.cursor], { [view.axes[0]]: column, [view.axes[1]]: row })),
  );
}

async function tellRegion(voxels) {
  const turn = ++turns.region;
  part("region").hidden = !regionMm();
  if (!regionMm()) return;
  const lines = [...new Set([chosenLayer(), image, direct, ...data.layers.filter(isMultiple)])].map(async (layer) => {
    const values = await valuesAt(layer, chosenFrame(), voxels);
    const centre = mean(values);
    const squares = mean(values.map((value) => (value - centre) ** 2));
    const deviation = Math.sqrt((squares * values.length) / Math.max(values.length - 1, 1));
    const most = values.reduce((most, value) => Math.max(most, value));
    const spread = withUnits(`${amount(layer, centre, 1)} ± ${amount(layer, deviation, 1)}`, layer);
    return `${layer.name} ${about(layer)}${spread}, at most ${amount(layer, most)}`;
  });
  const heading = `Mean ± deviation of ${decimal(voxels.length)} voxel${voxels.length > 1 ? "s" : ""}`;
  const text = [heading, ...(await Promise.all(lines))].join("\n");
  if (turn === turns.region) part("region").textContent = text;
}

function drawn(tag, attributes, ...children) {
  const element = document.createElementNS(part("curve").namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

/** The mean of the voxels in every frame. */
async function drawCurve(voxels) {
  const [turn, { places, quantity, units }] = [++turns.curve, data.frame_axis];
  part("curves").hidden = data.frames.length < 2 || !state.placed;
  if (part("curves").hidden) return;
  const isMap = ![image, direct].includes(chosenLayer()) && chosenLayer().pictures.length > 1;
  const layers = isMap ? [chosenLayer()] : data.comparable ? [direct, image] : [image];
  const curveOf = (layer) => Promise.all(places.map(async (_, frame) => mean(await valuesAt(layer, frame, voxels))));
  const curves = await Promise.all(layers.map(curveOf));
  if (turn !== turns.curve) return;
  const [low, high, first, last] = [curves.flat(), places].flatMap((values) => [Math.min(...values), Math.max(...values)]);
  const [left, right, top, bottom] = [58, 312, 8, 108];
  const x = (place) => left + ((right - left) * (place - first)) / (last - first || 1);
  const y = (value) => bottom - ((bottom - top) * (value - low)) / (high - low || 1);
  const text = (words, x, y, anchor) => drawn("text", { x, y, "text-anchor": anchor }, words);
  const lines = layers.map((layer, at) => {
    const points = curves[at].map((value, frame) => [x(places[frame]), y(value)]);
    const dots = points.map(([cx, cy], frame) => {
      const reading = `${data.frame_axis.noun} ${data.frame_names[frame]}: ${amount(layer, curves[at][frame])}`;
      return drawn("circle", { cx, cy, r: frame === chosenFrame() ? 4 : 1.8 }, drawn("title", {}, withUnits(reading, layer)));
    });
    return drawn("g", { class: layer === direct ? "direct" : "own" }, drawn("polyline", { points: points.join(" ") }), ...dots);
  });
  const own = layers.at(-1);
  part("curve").replaceChildren(
    drawn("path", { d: `M${left} ${top}V${bottom}H${right}` }),
    text(amount(own, high), left - 6, top + 4, "end"),
    text(amount(own, low), left - 6, bottom, "end"),
    text(decimal(first), left, bottom + 15, "start"),
    text(decimal(last), right, bottom + 15, "end"),
    text(units ? `${quantity} (${units})` : quantity, (left + right) / 2, bottom + 15, "middle"),
    ...lines,
  );
  const subject = `${own.name} ${regionMm() ? "in the region" : "at the cursor"}${own.units ? `, in ${own.units}` : ""}.`;
  part("curve-name").textContent = subject + (layers.length > 1 ? " The direct reconstruction is dashed." : "");
}

const severity = (judged) => WORST_LAST.indexOf(judged?.verdict);
const worse = (one, other) => (severity(other) > severity(one) ? other : one);

/** Under each slider, the worst verdict of what each of its steps stands for. */
function drawVerdicts() {
  const [bySlice, byFrame] = [data.slices, data.frames].map((held) => held.map(() => undefined));
  for (const judged of data.places.parts) {
    const frames = judged.frame === null ? range(data.frames.length) : [(judged.held ??= nearest(data.frames, judged.frame))];
    for (const frame of frames) byFrame[frame] = worse(byFrame[frame], judged);
    if (!frames.includes(chosenFrame())) continue;
    for (const slice of heldSlice.slice(judged.slices[0], judged.slices[1] + 1)) bySlice[slice] = worse(bySlice[slice], judged);
  }
  for (const [name, verdicts] of [["slice", bySlice], ["frame", byFrame]]) {
    const strip = part(`${name}-verdicts`);
    strip.hidden = !data.places.parts.length;
    strip.style.setProperty("--steps", verdicts.length);
    const cell = (judged) => made("i", judged ? { className: judged.verdict, title: `${judged.name}: ${judged.verdict}` } : {});
    strip.replaceChildren(...verdicts.map(cell));
  }
  const here = bySlice[chosenSlice()];
  const share = here?.unexplained_share ? `, with ${(100 * here.unexplained_share).toFixed(1)}% of its data unexplained` : "";
  part("verdict").replaceChildren(
    ...(here ? [made("span", { className: here.verdict, textContent: here.verdict }), ` for ${here.name}${share}`] : []),
  );
}
