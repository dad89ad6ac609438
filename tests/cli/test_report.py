import base64
import io
import json
import os
import re
import shutil
import subprocess
from html import unescape

import numpy as np
import pytest
import soundfile
from PIL import Image

from jaxbss.cli.jobs.job import Input
from jaxbss.cli.jobs.task import Summary
from jaxbss.cli.report import as_mp3, write_report

MARKUP = "<img src=x onerror=alert(1)> & $name"
SUMMARY = Summary("a method", microphones=[0, 0], losses=[3.0, 2.0, 1.9])

# Loads the report in a frame, waits for its players, and writes down what the browser found.
PROBE = """<iframe src="report.html"></iframe><script>
onload = () => {
  const page = frames[0].document, all = (selector) => [...page.querySelectorAll(selector)];
  document.body.textContent = JSON.stringify({
    heading: all("h1")[0].textContent,
    warnings: all(".warning").map((warning) => warning.textContent),
    pictures: all("img").map((picture) => picture.naturalWidth > 0),
    curve: all("polyline").map((line) => [...line.points].map(({ y }) => Math.round(y))),
    seconds: all("audio").map((player) => Math.round(player.duration)),
  });
};
</script>"""
# Clicks three quarters along the second lane. The page is dumped once it has loaded, so one
# frame after another keeps it loading until something plays.
CLICK = """<body><iframe src="report.html" onload="click_in(this.contentDocument)"></iframe><script>
let found;
function click_in(page) {
  const lanes = [...page.querySelectorAll(".lane svg")], box = lanes[1].getBoundingClientRect();
  page.addEventListener("playing", ({ target }) => found ??= {
    file: target.dataset.file ?? target.getAttribute("src"),
    embedded: target.src.startsWith("data:"),
    time: target.currentTime,
    turns: lanes.map((lane) => lane.querySelectorAll("rect").length),
  }, true);
  lanes[1].dispatchEvent(new MouseEvent("click", { clientX: box.left + 0.75 * box.width }));
  wait(Date.now() + 60000);
}
</script>"""
# Clicks the second line of the transcript, and waits until it has been played.
CLICK_LINE = """<body><iframe src="report.html" onload="click_in(this.contentDocument)"></iframe>
<script>
let found;
function click_in(page) {
  const all = (selector) => [...page.querySelectorAll(selector)];
  const texts = (selector) => all(selector).map((one) => one.textContent);
  const top = (selector) => all(selector)[0].getBoundingClientRect().top;
  let start, marked;
  page.addEventListener("playing", ({ target }) => {
    start ??= target.currentTime;
    marked ??= texts(".playing");
  }, true);
  page.addEventListener("pause", ({ target }) => found ??= start && {
    file: decodeURIComponent(target.dataset.file ?? target.getAttribute("src")),
    span: [start, target.currentTime],
    marked,
    names: texts(".lane bdi"),
    shares: texts(".share"),
    leads: top("#timeline") < top("#transcript") && top("#transcript") < top("img"),
    shown: all("img").map((picture) => picture.checkVisibility()),
  }, true);
  all(".line")[1].click();
  wait(Date.now() + 60000);
}
</script>"""
WAIT = """<script>
function wait(deadline, last) {
  if (found || Date.now() > deadline) return (document.body.textContent = JSON.stringify(found));
  const frame = Object.assign(document.createElement("iframe"), { srcdoc: "" });
  frame.onload = () => { wait(deadline, frame); last?.remove(); };
  document.body.append(frame);
}
</script>"""


@pytest.fixture
def report(save, tmp_path):
    def report(sources, rate=16_000, summary=SUMMARY, lines=(), stem="source"):
        paths = [save(f"{stem}_{n}.wav", source, rate) for n, source in enumerate(sources, 1)]
        mixture = save(f"{MARKUP}\x1b.wav", np.stack([sources.sum(axis=0)] * 2), rate)
        page, given = tmp_path / "report.html", Input((mixture,))
        with given.open() as recording:
            write_report(page, given, recording, paths, summary, [("warning", MARKUP)], lines)
        return page

    return report


def found_by_browser(probe, folder):
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium:
        pytest.skip("needs chromium on PATH")
    (folder / "probe.html").write_text(WAIT + probe)
    flags = (
        "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
        "--disable-component-update --disable-sync --allow-file-access-from-files --dump-dom "
        "--autoplay-policy=no-user-gesture-required --mute-audio"
    )
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags += " --no-sandbox"
    profile, url = f"--user-data-dir={folder / 'profile'}", (folder / "probe.html").as_uri()
    dom = subprocess.run(
        [chromium, *flags.split(), profile, url], capture_output=True, text=True, timeout=120
    ).stdout
    return json.loads(unescape(re.search("<body>(.*)</body>", dom)[1]))


@pytest.mark.parametrize("is_alone", [False, True])
def test_the_timeline_plays_from_where_it_is_clicked(report, mixture, tmp_path, is_alone):
    seconds, turns = 3 if is_alone else 60, [(0, 0.0, 1.0), (1, 1.5, 3.0)]
    sources = np.tile(mixture / 2, seconds // 3)
    report(sources, summary=SUMMARY._replace(losses=None, diarization=(["a", "b"], turns)))
    if is_alone:
        (tmp_path / "source_2.wav").unlink()
    found = found_by_browser(CLICK, tmp_path)
    assert found.pop("time") == pytest.approx(0.75 * seconds, abs=0.01 * seconds + 0.2)
    assert found == {"file": "source_2.wav", "embedded": is_alone, "turns": [1, 1]}


@pytest.mark.parametrize("is_alone", [False, True])
def test_the_page_leads_with_who_said_what_and_plays_a_line(report, mixture, tmp_path, is_alone):
    lines = [(0, 0.0, 3.0, "Hello."), (1, 4.0, 5.0, MARKUP)]
    people = ["de Vries", MARKUP], [line[:3] for line in lines]
    summary = SUMMARY._replace(losses=None, diarization=people)
    report(np.tile(mixture / 2, 3), summary=summary, lines=lines, stem="it's #1 & 100%")
    if is_alone:
        (tmp_path / "it's #1 & 100%_2.wav").unlink()
    found = found_by_browser(CLICK_LINE, tmp_path)
    start, end = found.pop("span")
    assert 3.8 < start < 4.5 and 5 < end < 8
    assert found == {
        "file": "it's #1 & 100%_2.wav",
        "marked": [f"0:04 {MARKUP} {MARKUP}"],
        "names": ["de Vries", MARKUP],
        "shares": ["75% 0:03", "25% 0:01"],
        "leads": True,
        "shown": [True, True, False],
    }


def test_a_browser_shows_and_plays_everything(report, mixture, tmp_path):
    report(mixture / 2)
    assert found_by_browser(PROBE, tmp_path) == {
        "heading": f"{MARKUP}\\x1b.wav",
        "warnings": [f"Warning: {MARKUP}"],
        "pictures": [True] * 3,
        "curve": [[0, 91, 100]],
        "seconds": [3] * 3,
    }


@pytest.mark.parametrize("rate, seconds", [(8000, 2), (48_000, 60)])
def test_a_picture_shows_a_tone_at_its_time_and_pitch(report, rate, seconds):
    sources = np.zeros((2, rate * seconds), np.float32)
    tone = 0.5 * np.sin(2 * np.pi * 3 / 8 * np.arange(rate * seconds // 4))
    sources[1, len(tone) : 2 * len(tone)] = tone
    page = report(sources, rate).read_text()
    silent, sounding, _ = (
        np.asarray(Image.open(io.BytesIO(base64.b64decode(jpeg))).convert("L")) / 255
        for jpeg in re.findall('image/jpeg;base64,([^"]*)', page)
    )
    rows, columns = np.nonzero(sounding > 0.8)
    assert silent.max() < 0.05
    assert rows.mean() / len(sounding) == pytest.approx(0.25, abs=0.01)
    ends = np.array([columns.min(), columns.max()]) / sounding.shape[1]
    assert ends == pytest.approx([0.25, 0.5], abs=0.02)
    assert f"<span>{rate // 2000} kHz</span></div><img" in page


def test_a_long_recording_gives_a_small_page_that_plays_its_busiest_part(report):
    rate = 8000
    sources = np.random.default_rng(0).uniform(-0.3, 0.3, (2, 600 * rate)).astype(np.float32)
    sources[1, : 400 * rate] = sources[1, 430 * rate :] = 0
    page = report(sources, rate).read_text()
    assert len(page) < 1_500_000
    assert "The players hold 6 min 40 s to 7 min 10 s" in page
    assert not re.search(r'(?:src|href)="(?!data:|source_)', page)
    second_player = base64.b64decode(re.findall('audio/mpeg;base64,([^"]*)', page)[1])
    heard, _ = soundfile.read(io.BytesIO(second_player))
    assert len(heard) == 30 * rate
    assert heard.std() > 0.1


@pytest.mark.parametrize("rate", [7350, 44_100, 96_000])
def test_any_rate_plays_at_its_own_pitch_and_level(rate):
    tone = 0.5 * np.sin(2 * np.pi * 440 * np.arange(rate) / rate)
    heard, heard_rate = soundfile.read(io.BytesIO(as_mp3(tone, rate)))
    assert len(heard) == heard_rate
    assert np.abs(np.fft.rfft(heard)).argmax() == 440
    assert heard.std() == pytest.approx(tone.std(), rel=0.1)
