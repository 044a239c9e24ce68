"use strict";
const { pictures, verdicts, names } = JSON.parse(document.getElementById("frames").textContent);
const all = (selector) => document.querySelectorAll(selector);
const [slider, play, lines, plane, verdict] = ["frame", "play", "lines", "plane", "verdict"].map((id) =>
  document.getElementById(id),
);
const FRAME_MS = names.length > 12 ? 100 : 250;
let timer = null;

function show() {
  const frame = slider.valueAsNumber;
  for (const image of all("[data-picture]")) image.src = pictures[image.dataset.picture][frame];
  for (const label of all(".frame-name")) label.textContent = names[frame];
  for (const cursor of all(".cursor:not(.heart *)")) {
    cursor.setAttribute("transform", `translate(${cursor.dataset.xs.split(" ")[frame]})`);
  }
  for (const image of all(".lines")) image.hidden = !lines.checked;
  for (const maps of all("[data-plane]")) maps.hidden = maps.dataset.plane !== plane.value;
  verdict.textContent = verdict.className = verdicts[frame] ?? "";
}

function advance() {
  slider.value = (slider.valueAsNumber + 1) % names.length;
  show();
}

function setPlaying(playing) {
  clearInterval(timer);
  timer = playing ? setInterval(advance, FRAME_MS) : null;
  play.textContent = playing ? "Pause" : "Play";
}

play.addEventListener("click", () => setPlaying(timer === null));
slider.addEventListener("input", () => setPlaying(false));
document.addEventListener("input", show);
document.querySelector("nav").hidden = false;
show();
