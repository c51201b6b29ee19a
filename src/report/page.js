// Draws the slices from the page's data, and saves figures as PNG.
"use strict";
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const AXES = ["x", "y", "z"];
const OUTSIDE = 255;
// Canvas pixels: the longer side of a picture, and the room around it for labels.
const SIDE = 640, LEFT = 130, RIGHT = 40, TOP = 64, BOTTOM = 190;

/** A number with enough digits to tell apart values that are `span` apart. */
function label(value, span) {
  const digits = Math.min(15, 3 + Math.max(0, Math.floor(Math.log10(Math.abs(value) / span + 1e-9))));
  return Math.abs(value) < 1e-9 * span ? "0" : String(Number(value.toPrecision(digits))).replace("-", "−");
}

function blankCanvas(width, height) {
  const canvas = Object.assign(document.createElement("canvas"), { width, height });
  Object.assign(canvas.getContext("2d"), { fillStyle: "#fff" }).fillRect(0, 0, width, height);
  return canvas;
}

function pixels(stack, plane, index) {
  stack.values ??= Uint8Array.from(atob(stack.bytes), (character) => character.charCodeAt(0));
  const count = stack.width * stack.height, colours = data.scales[data.fields[index].scale].colours;
  const image = new ImageData(stack.width, stack.height), canvas = blankCanvas(stack.width, stack.height);
  for (let pixel = 0; pixel < count; pixel++) {
    const value = stack.values[(plane * count + pixel) * data.fields.length + index];
    if (value !== OUTSIDE) image.data.set([...colours[value], 255], 4 * pixel);
  }
  canvas.getContext("2d").putImageData(image, 0, 0);
  return canvas;
}

/** Marks the sensors that are nearer to this plane than to any other. Positions are in thousandths. */
function drawSensors(pen, stack, plane, width, height) {
  const planes = stack.positions.length;
  const near = data.sensors.filter((at) => Math.max(0, Math.min(planes - 1, Math.floor((at[stack.normal] * planes) / 1000))) === plane);
  Object.assign(pen, { fillStyle: "#fff", strokeStyle: "#000", lineWidth: near.length > 300 ? 0.7 : 1.5 });
  for (const at of near) {
    pen.beginPath();
    pen.arc(LEFT + (width * at[stack.across]) / 1000, TOP + height * (1 - at[stack.up] / 1000), near.length > 300 ? 1.8 : 4.5, 0, 7);
    pen.fill();
    pen.stroke();
  }
}

function drawLabels(pen, stack, field, width, height) {
  const write = (text, x, y, textAlign, size = 24) =>
    Object.assign(pen, { fillStyle: "#1c2026", textAlign, textBaseline: "middle", font: `${size}px sans-serif` }).fillText(text, x, y);
  const end = (corner, axis) => label(corner[axis], data.high[axis] - data.low[axis]);
  const [middle, bottom, scale] = [LEFT + width / 2, TOP + height, data.scales[field.scale]];
  write(field.title, middle, 30, "center", 32);
  write(end(data.low, stack.across), LEFT, bottom + 24, "left");
  write(AXES[stack.across], middle, bottom + 24, "center");
  write(end(data.high, stack.across), LEFT + width, bottom + 24, "right");
  write(end(data.low, stack.up), LEFT - 10, bottom - 12, "right");
  write(AXES[stack.up], LEFT - 10, TOP + height / 2, "right");
  write(end(data.high, stack.up), LEFT - 10, TOP + 12, "right");
  scale.colours.forEach((colour, i) => {
    pen.fillStyle = `rgb(${colour})`;
    pen.fillRect(LEFT + (SIDE * i) / OUTSIDE, bottom + 64, SIDE / OUTSIDE + 1, 24);
  });
  ["left", "center", "right"].forEach((align, i) => {
    const span = scale.most - scale.least;
    write(label(scale.least + (span * i) / 2, span), LEFT + (SIDE * i) / 2, bottom + 110, align);
  });
  write(scale.label, LEFT + SIDE / 2, bottom + 144, "center");
}

function drawField(stack, plane, index) {
  const zoom = SIDE / Math.max(stack.width, stack.height), width = stack.width * zoom, height = stack.height * zoom;
  const canvas = blankCanvas(LEFT + SIDE + RIGHT, TOP + height + BOTTOM), pen = canvas.getContext("2d");
  pen.drawImage(pixels(stack, plane, index), LEFT, TOP, width, height);
  if (byId("sensors").checked) drawSensors(pen, stack, plane, width, height);
  drawLabels(pen, stack, data.fields[index], width, height);
  canvas.setAttribute("aria-label", data.fields[index].title);
  return canvas;
}

function save(canvas, name) {
  Object.assign(document.createElement("a"), { href: canvas.toDataURL("image/png"), download: `${name}.png` }).click();
}

function addSaveButton(figure, onclick) {
  figure.append(Object.assign(document.createElement("button"), { textContent: "Save as PNG", onclick }));
}

function drawSlices() {
  const stack = data.stacks[byId("axis").value], plane = Number(byId("plane").value);
  const span = data.high[stack.normal] - data.low[stack.normal];
  byId("position").textContent = span > 0 ? `${AXES[stack.normal]} = ${label(stack.positions[plane], span)}` : "";
  byId("slices").replaceChildren(...data.fields.map((field, index) => {
    const figure = document.createElement("figure"), canvas = drawField(stack, plane, index);
    figure.append(canvas);
    addSaveButton(figure, () => save(canvas, field.title.split(":")[0].toLowerCase().replaceAll(" ", "-")));
    return figure;
  }));
}

function saveOverview() {
  const panels = [...document.querySelectorAll("#slices canvas")].slice(0, 3);
  const sheet = blankCanvas(panels[0].width * panels.length, panels[0].height);
  panels.forEach((panel, i) => sheet.getContext("2d").drawImage(panel, i * panel.width, 0));
  save(sheet, "overview");
}

async function saveChart(svg, name) {
  const image = new Image(), { width, height } = svg.viewBox.baseVal, canvas = blankCanvas(2 * width, 2 * height);
  image.src = `data:image/svg+xml;charset=utf-8,${encodeURIComponent(new XMLSerializer().serializeToString(svg))}`;
  await image.decode();
  canvas.getContext("2d").drawImage(image, 0, 0, canvas.width, canvas.height);
  save(canvas, name);
}

for (const figure of document.querySelectorAll("figure[data-name]")) {
  addSaveButton(figure, () => saveChart(figure.querySelector("svg"), figure.dataset.name));
}
data.stacks.forEach((stack, index) => byId("axis").add(new Option(AXES[stack.normal], index)));
const lastPlane = data.stacks[0].positions.length - 1;
Object.assign(byId("plane"), { max: lastPlane, value: lastPlane / 2 });
if (lastPlane === 0) byId("slicing").style.display = "none";
for (const id of ["axis", "plane", "sensors"]) byId(id).oninput = drawSlices;
byId("overview").onclick = saveOverview;
drawSlices();
