const player = document.getElementById("player");
const message = document.getElementById("message");
const seconds = Number(player.dataset.seconds);
const MARGIN = 0.15; // seconds around a line, so that its first and last sounds are whole
let wanted = { file: "", time: 0, end: Infinity };

function mark(line) {
  document.querySelector(".line.playing")?.classList.remove("playing");
  line?.classList.add("playing");
}

function play(file, time, line) {
  wanted = { file, time, end: line ? Number(line.dataset.end) + MARGIN : Infinity };
  mark(line);
  message.textContent = "";
  if (player.getAttribute("src") !== file) player.src = file;
  else if (player.error) player.load();
  player.currentTime = time;
  player.play().catch(() => {}); // a missing file raises the error event too
}

// A page that was sent on without its folder still holds an excerpt of each track.
player.addEventListener("error", () => {
  const excerpt = document.querySelector(`audio[data-file="${wanted.file}"]`);
  const time = wanted.time - Number(excerpt.dataset.start);
  if (time >= 0 && time < excerpt.duration) {
    excerpt.currentTime = time;
    excerpt.play();
  } else {
    const name = decodeURIComponent(wanted.file);
    message.textContent = `To play this part, keep ${name} beside this page.`;
  }
});

function showPosition(time) {
  for (const line of document.querySelectorAll(".lane line")) {
    for (const end of ["x1", "x2"]) line.setAttribute(end, `${(100 * time) / seconds}%`);
  }
}

for (const lane of document.querySelectorAll(".lane svg")) {
  lane.addEventListener("click", (event) => {
    const box = lane.getBoundingClientRect();
    play(lane.dataset.file, (seconds * (event.clientX - box.left)) / box.width);
  });
  lane.addEventListener("keydown", (event) => {
    if (event.key === "Enter") play(lane.dataset.file, player.currentTime);
  });
}

for (const line of document.querySelectorAll(".line")) {
  const start = () => play(line.dataset.file, Math.max(line.dataset.start - MARGIN, 0), line);
  line.addEventListener("click", () => getSelection().isCollapsed && start());
  line.addEventListener("keydown", (event) => event.key === "Enter" && start());
}

addEventListener("DOMContentLoaded", () => {
  const players = [...document.querySelectorAll("audio")];
  for (const one of players) {
    const start = Number(one.dataset.start ?? 0);
    one.addEventListener("timeupdate", () => {
      if (one.paused) return;
      showPosition(start + one.currentTime);
      if (start + one.currentTime < wanted.end) return;
      if ((one.dataset.file ?? one.getAttribute("src")) === wanted.file) one.pause();
      wanted.end = Infinity;
      mark(null);
    });
    one.addEventListener("play", () => players.forEach((other) => other !== one && other.pause()));
  }
});
