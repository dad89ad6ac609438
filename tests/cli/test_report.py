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

from jaxbss.cli.jobs.inputs import Input
from jaxbss.cli.jobs.task import Summary
from jaxbss.cli.report import write_report
from jaxbss.cli.report.tracks import as_mp3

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
    seconds: all("audio").map((player) => Math.round(player.duration)),
  });
};
</script>"""


@pytest.fixture
def report(save, tmp_path):
    def report(sources, rate=16_000):
        paths = [save(f"source_{n}.wav", source, rate) for n, source in enumerate(sources, 1)]
        mixture = save(f"{MARKUP}\x1b.wav", np.stack([sources.sum(axis=0)] * 2), rate)
        page, given = tmp_path / "report.html", Input((mixture,))
        with given.open() as recording:
            write_report(page, given, recording, paths, SUMMARY, [("warning", MARKUP)])
        return page

    return report


def test_a_browser_shows_and_plays_everything(report, mixture, tmp_path):
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium:
        pytest.skip("needs chromium on PATH")
    report(mixture / 2)
    (tmp_path / "probe.html").write_text(PROBE)
    flags = (
        "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
        "--disable-component-update --disable-sync --allow-file-access-from-files --dump-dom"
    )
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags += " --no-sandbox"
    profile, url = f"--user-data-dir={tmp_path / 'profile'}", (tmp_path / "probe.html").as_uri()
    dom = subprocess.run(
        [chromium, *flags.split(), profile, url], capture_output=True, text=True, timeout=120
    ).stdout
    assert json.loads(unescape(re.search("<body>(.*)</body>", dom)[1])) == {
        "heading": f"{MARKUP}\\x1b.wav",
        "warnings": [f"Warning: {MARKUP}"],
        "pictures": [True] * 4,
        "seconds": [3] * 3,
    }


def test_a_long_recording_gives_a_small_page_that_plays_its_busiest_part(report):
    rate = 8000
    sources = np.random.default_rng(0).uniform(-0.3, 0.3, (2, 600 * rate)).astype(np.float32)
    sources[1, : 400 * rate] = sources[1, 430 * rate :] = 0
    page = report(sources, rate).read_text()
    assert len(page) < 1_500_000
    assert "The players hold 6 min 40 s to 7 min 10 s" in page
    assert not re.search(r'(?:src|href)="(?!data:|source_)', page)
    last_player = base64.b64decode(re.findall('audio/mpeg;base64,([^"]*)', page)[-1])
    heard, _ = soundfile.read(io.BytesIO(last_player))
    assert len(heard) == 30 * rate
    assert heard.std() > 0.1


@pytest.mark.parametrize("rate", [7350, 44_100, 96_000])
def test_any_rate_plays_at_its_own_pitch_and_level(rate):
    tone = 0.5 * np.sin(2 * np.pi * 440 * np.arange(rate) / rate)
    heard, heard_rate = soundfile.read(io.BytesIO(as_mp3(tone, rate)))
    assert len(heard) == heard_rate
    assert np.abs(np.fft.rfft(heard)).argmax() == 440
    assert heard.std() == pytest.approx(tone.std(), rel=0.1)
