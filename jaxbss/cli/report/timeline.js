const player = document.getElementById("player");
const message = document.getElementById("message");
const seconds = Number(player.dataset.seconds);
let wanted = { file: "", time: 0 };

function play(file, time) {
  wanted = { file, time };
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
    message.textContent = `To play this part, keep ${wanted.file} beside this page.`;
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

addEventListener("DOMContentLoaded", () => {
  const players = [...document.querySelectorAll("audio")];
  for (const one of players) {
    const start = Number(one.dataset.start ?? 0);
    one.addEventListener("timeupdate", () => showPosition(start + one.currentTime));
    one.addEventListener("play", () => players.forEach((other) => other !== one && other.pause()));
  }
});
