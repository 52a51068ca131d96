"use strict";
// The panel beside Neuroglancer. Points are [z, y, x], where z counts all images of the result.
const $ = (id) => document.getElementById(id);
const COLOURS = { 1: "#ffa733", 2: "#33d1ff" };
const HINTS = {
  "": "Choose a tool, then click on two points.",
  join: "Click inside each of the two objects. Esc puts the tool away.",
  separate: "Click on both sides of the missing boundary. Esc puts the tool away.",
};
const SHADERS = {
  image: "void main() { emitGrayscale(toNormalized(getDataValue())); }",
  colour: `void main() { emitRGB(vec3(toNormalized(getDataValue(0)),
    toNormalized(getDataValue(1)), toNormalized(getDataValue(2)))); }`,
  boundaries: "void main() { emitRGBA(vec4(1.0, 0.88, 0.3, toNormalized(getDataValue()))); }",
  points: `void main() { setColor(prop_colour()); setPointMarkerSize(9.0);
    setPointMarkerBorderWidth(2.0); setPointMarkerBorderColor(vec4(0.0, 0.0, 0.0, 1.0)); }`,
  backdrop: "void main() { emitGrayscale(1.0 - toNormalized(getDataValue())); }",
};
let about, viewer, stack = -1, version, question = null, tool = "", firstClick = null, busy = false;

async function call(name, body = {}) {
  let reply;
  try {
    reply = await fetch(`api/${name}`, { method: "POST", body: JSON.stringify(body) });
  } catch {
    throw new Error("The server has stopped. Your earlier edits are saved: run hmt view again.");
  }
  const found = await reply.json().catch(() => ({ error: `The server said ${reply.status}.` }));
  if (!reply.ok) throw new Error(found.error[0].toUpperCase() + found.error.slice(1));
  $("edits").textContent = found.edits;
  return found;
}

function say(text, isFault = false) {
  $("message").textContent = text;
  $("message").hidden = !text;
  $("message").classList.toggle("fault", isFault);
}

// Neuroglancer's layers.

const isCollection = () => about.stacks.length > 1;
const address = (name, state) => new URL(`data/${stack}/${name}/${state}`, location.href).href;
const source = (name, state = 0) => `precomputed://${address(name, state)}`;
const objectsSource = () => source("objects", `${version}-${$("threshold").value}`);
const layer = (name) => viewer.layerManager.getLayerByName(name);
const centreOf = ([z, y, x]) => [x + 0.5, y + 0.5, (isCollection() ? 0 : z) + 0.5];

function dimensions() {
  const [z, y, x] = about.voxel.map((side) => [side * 1e-9, "m"]);
  return { x, y, z };
}

function setSource(name, url) {
  const [data] = layer(name).layer.dataSources;
  if (data.spec.url !== url) data.spec = { ...data.spec, url };
}

async function openStack(index) {
  stack = index;
  const [depth, height, width] = about.stacks[index].shape;
  let backdrop = { source: source("boundaries"), shader: SHADERS.backdrop };
  if (about.hasImages) {
    const info = await (await fetch(`${address("image", 0)}/info`)).json();
    if (info.error) say(info.error, true);
    else backdrop = { source: source("image"), shader: SHADERS[info.num_channels > 1 ? "colour" : "image"] };
  }
  const room = Math.min($("frame").clientWidth, $("frame").clientHeight - 60) / ($("planes").checked ? 2 : 1);
  viewer.mouseState.setActive(false); // Neuroglancer fails if layers are made under the pointer
  viewer.state.restoreState({
    dimensions: dimensions(),
    position: [width / 2, height / 2, Math.floor(depth / 2) + 0.5],
    // A large image opens on a part, since the whole would have to be read in full.
    crossSectionScale: Math.min(Math.max(width, height) / room, 3),
    projectionScale: 1.5 * Math.max(width, height),
    projectionOrientation: [-0.25, 0.25, 0.07, 0.93],
    crossSectionBackgroundColor: "#0c0f14",
    showAxisLines: false,
    showSlices: false,
    showDefaultAnnotations: false,
    showScaleBar: about.hasUnits,
    prefetch: false,
    layout: "xy",
    layers: [
      { name: "image", type: "image", ...backdrop },
      { name: "boundaries", type: "image", source: source("boundaries"), shader: SHADERS.boundaries,
        opacity: 0.9, visible: $("boundaries").checked },
      { name: "objects", type: "segmentation", source: objectsSource(), selectedAlpha: 0.3,
        notSelectedAlpha: 0.1, visible: $("objects").checked },
      { name: "pieces", type: "segmentation", source: source("pieces"), segments: ["1", "2"],
        segmentColors: COLOURS, selectedAlpha: 0.45, pick: false, visible: false },
      { name: "points", type: "annotation", shader: SHADERS.points,
        source: { url: "local://annotations", transform: { outputDimensions: dimensions() } },
        annotationProperties: [{ id: "colour", type: "rgb" }] },
    ],
  });
  await until(() => layer("points").layer.localAnnotations);
  $("stack").value = index;
  $("slice").max = depth - 1;
  $("slices").hidden = depth === 1;
}

const showPlanes = () => viewer.layout.restoreState($("planes").checked ? "4panel" : "xy");

function markPoints(points) {
  const annotations = points.map((point, i) => (
    { type: "point", id: `${i}`, point: centreOf(point), props: [COLOURS[i + 1]] }));
  layer("points").layer.localAnnotations.restoreState(annotations);
}

function showPieces() {
  const shown = question && !tool && (!isCollection() || question.a[0] === stack);
  if (shown) setSource("pieces", source("pieces", question.number));
  layer("pieces").setVisible(Boolean(shown));
  markPoints(shown ? [question.a, question.b] : []);
  // Other objects fade while there is a question, so that its two pieces stand out.
  const display = layer("objects").layer.displayState;
  display.selectedAlpha.value = shown ? 0.12 : 0.3;
}

// The queue.

async function fly() {
  if (isCollection() && question.a[0] !== stack) await openStack(question.a[0]);
  const [a, b] = [question.a, question.b].map(centreOf);
  question.visits = (question.visits ?? -1) + 1;
  viewer.position.value = Float32Array.from(question.visits % 2 ? b : a);
  const side = Math.min(...about.stacks[stack].shape.slice(1));
  viewer.crossSectionScale.value = Math.min(0.6, side / 600);
  showPieces();
}

function describe(text) {
  const piece = (name, colour) => Object.assign(document.createElement("b"), { className: name, textContent: colour });
  const slices = question && question.a[0] !== question.b[0] ? " Their points lie in different slices." : "";
  const now = question?.joined ? "one object" : "two objects";
  $("question").replaceChildren(...(question
    ? ["The ", piece("a", "orange"), " and the ", piece("b", "blue"), ` piece are now ${now}.${slices}`]
    : [text]));
  for (const id of ["same", "different", "skip", "fly"]) $(id).disabled = !question;
}

async function ask() {
  const found = await call("question");
  const searching = found.surveyed < 1;
  question = found.question;
  $("surveyed").textContent = searching ? `${Math.floor(100 * found.surveyed)}% searched` : "";
  describe(searching ? "Looking for the most useful question…" : "No question is left.");
  if (question && !tool) await fly();
  else if (question || !searching) showPieces();
  if (searching && !question) setTimeout(() => question || ask().catch((e) => say(e.message, true)), 300);
}

async function edit(request) {
  if (busy) return;
  busy = true;
  try {
    const found = await call("edit", request);
    say(found.message);
    version = found.version;
    setSource("objects", objectsSource());
    question = null;
    await ask();
  } catch (error) {
    say(error.message, true);
  } finally {
    busy = false;
  }
}

function answer(kind) {
  if (question && !tool) edit({ kind, a: question.a, b: question.b });
}

// Edits by hand.

function choose(name) {
  tool = name === tool ? "" : name;
  firstClick = null;
  for (const id of ["join", "separate"]) $(id).setAttribute("aria-pressed", id === tool);
  for (const id of ["same", "different", "skip", "fly"]) $(id).disabled = !question || Boolean(tool);
  $("hint").textContent = HINTS[tool];
  showPieces();
}

function click() {
  const mouse = viewer.mouseState;
  if (!tool || busy || !mouse.updateUnconditionally()) return;
  const [x, y, z] = Array.from(mouse.position, Math.floor);
  const point = [isCollection() ? stack : z, y, x];
  const a = firstClick;
  firstClick = a ? null : point;
  markPoints(a ? [] : [point]);
  if (a) edit({ kind: tool, a, b: point, wholeAt: Number($("threshold").value) });
}

function listen(inner) {
  const keys = { s: "same", d: "different", f: "skip", u: "undo", g: "fly", j: "join", k: "separate" };
  const onKey = (event) => {
    const typing = event.target.matches?.("textarea, input[type=text], input:not([type]), [contenteditable]");
    if (typing || event.ctrlKey || event.metaKey || event.altKey || about.readOnly) return;
    if (event.key === "Escape" && tool) choose("");
    const id = keys[event.key.toLowerCase()];
    if (!id) return;
    event.preventDefault();
    event.stopPropagation();
    if (!event.repeat) $(id).click();
  };
  for (const target of [window, inner]) target.addEventListener("keydown", onKey, true);
  let down = null;
  inner.addEventListener("pointerdown", (event) => {
    down = event.button === 0 && event.target.closest(".neuroglancer-rendered-data-panel") ? event : null;
  }, true);
  inner.addEventListener("pointerup", (event) => {
    if (down && Math.hypot(event.clientX - down.clientX, event.clientY - down.clientY) < 4) click();
  }, true);

  $("same").onclick = () => answer("join");
  $("different").onclick = () => answer("separate");
  $("skip").onclick = () => answer("skip");
  $("undo").onclick = () => edit({ kind: "undo" });
  $("fly").onclick = fly;
  for (const id of ["join", "separate"]) $(id).onclick = () => choose(id);
  for (const id of ["objects", "boundaries"]) $(id).onchange = () => layer(id).setVisible($(id).checked);
  $("planes").onchange = showPlanes;
  $("stack").onchange = () => openStack(Number($("stack").value)).then(() => { firstClick = null; showPieces(); });
  $("threshold").oninput = () => { $("cut").value = Number($("threshold").value).toFixed(2); };
  $("threshold").onchange = () => setSource("objects", objectsSource());
  $("reset").onclick = () => {
    $("threshold").value = about.threshold;
    $("threshold").oninput();
    $("threshold").onchange();
  };
  $("slice").oninput = () => {
    const [x, y] = viewer.position.value;
    viewer.position.value = Float32Array.of(x, y, Number($("slice").value) + 0.5);
  };
  viewer.position.changed.add(() => { $("z").value = $("slice").value = Math.floor(viewer.position.value[2]); });
}

async function until(condition) {
  while (!condition()) await new Promise((resume) => setTimeout(resume, 20));
}

async function start() {
  about = await call("about");
  version = about.version;
  $("title").textContent = about.title;
  document.title = `${about.title} · hmt view`;
  if (Math.round(100 * about.threshold) / 100 !== about.threshold) $("threshold").step = "any";
  $("threshold").value = about.threshold;
  $("hint").textContent = HINTS[""];
  $("stacks").hidden = !isCollection();
  about.stacks.forEach((one, i) => $("stack").add(new Option(one.name, i)));
  $("planes").checked = about.isVolume;
  $("planes-switch").hidden = about.stacks[0].shape[0] === 1;
  $("shapes").hidden = !about.isVolume;
  for (const card of document.querySelectorAll(".editing")) card.hidden = Boolean(about.readOnly);
  say(about.readOnly);
  await until(() => $("frame").contentWindow.viewer);
  viewer = $("frame").contentWindow.viewer;
  listen($("frame").contentWindow);
  $("threshold").oninput();
  await openStack(0);
  const since = performance.now();
  await until(() => (viewer.isReady() && performance.now() > since + 200) || performance.now() > since + 5000);
  showPlanes(); // only now, since they read every slice and would hold up the first picture
  document.body.dataset.drawn = "yes";
  if (!about.readOnly) await ask();
}

start().catch((error) => say(error.message, true));
