{
  const { names, pictures, outlines } = JSON.parse(document.getElementById("heart-frames").textContent);
  const [slider, play, wall, when] = ["frame", "play", "wall", "when"].map((id) => document.getElementById(`heart-${id}`));
  const all = (selector) => document.querySelectorAll(`.heart ${selector}`);
  let timer = null;

  const show = () => {
    const frame = slider.valueAsNumber;
    all(".moving").forEach((film, n) => {
      film.querySelector("image").setAttribute("href", pictures[n][frame]);
      film.querySelector("path").setAttribute("d", outlines[n][frame]);
    });
    for (const path of all(".films path")) path.style.visibility = wall.checked ? "" : "hidden";
    for (const cursor of all(".cursor")) {
      cursor.setAttribute("transform", `translate(${cursor.dataset.xs.split(" ")[frame]})`);
    }
    when.textContent = names[frame];
  };
  const advance = () => {
    slider.value = (slider.valueAsNumber + 1) % names.length;
    show();
  };
  const setPlaying = (playing) => {
    clearInterval(timer);
    timer = playing ? setInterval(advance, 100) : null;
    play.textContent = playing ? "Pause" : "Play";
  };

  play.addEventListener("click", () => setPlaying(timer === null));
  slider.addEventListener("input", () => setPlaying(false));
  for (const control of [slider, wall]) control.addEventListener("input", show);
  all(".player")[0].hidden = false;
  show();
}
