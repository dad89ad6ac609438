"""Who speaks when and what they say. A click on a lane or on a line plays it."""

import base64
import hashlib
from collections.abc import Sequence
from pathlib import Path

from jaxbss.cli.report.markup import clock_time, escaped, link_to
from jaxbss.cli.report.plots import time_axis
from jaxbss.io.segments import Line, Segment

SCRIPT = Path(__file__).with_name("timeline.js").read_text(encoding="utf-8")
_DIGEST = base64.b64encode(hashlib.sha256(SCRIPT.encode()).digest()).decode()
# No script but this one runs, and sound comes from the page or from files beside it.
POLICY = f"script-src 'sha256-{_DIGEST}'; media-src data: file: 'self'"
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7a5195", "#555")


def section(
    tracks: Sequence[Path],
    titles: Sequence[str],
    segments: Sequence[Segment],
    lines: Sequence[Line],
    seconds: float,
) -> str:
    spoken = sum(end - start for _, start, end in segments)
    turns = [[one[1:] for one in segments if one[0] == row] for row in range(len(tracks))]
    lanes = (
        _lane(_colour(tracks, track), track, title, own, seconds, spoken)
        for track, title, own in zip(tracks, titles, turns, strict=True)
        if own or tracks.count(track) == 1  # else the track has a lane under another name
    )
    scale = "".join(f"<span>{label}</span>" for label in time_axis(seconds))
    return (
        '<section id="timeline"><header><h2>Who speaks when <small>click to play from there'
        f'</small></h2><audio id="player" controls preload="none" data-seconds="{seconds}" '
        f'src="{link_to(tracks[0])}"></audio></header>\n' + "\n".join(lanes) + "\n"
        f'<div class="lane"><span></span><div>{scale}</div><small>of all speech</small></div>\n'
        f'<p id="message" role="status"></p></section>\n{_transcript(tracks, titles, lines)}'
        f"<script>{SCRIPT}</script>"
    )


def _lane(
    colour: str, track: Path, title: str, turns: Sequence[tuple], seconds: float, spoken: float
) -> str:
    bars = "".join(
        f'<rect x="{start / seconds:.4%}" width="{(end - start) / seconds:.4%}" height="100%"/>'
        for start, end in turns
    )
    own = sum(end - start for start, end in turns)
    share = f"<b>{own / spoken:.0%}</b> {clock_time(own)}" if turns else ""
    return (
        f'<div class="lane"><bdi>{escaped(title)}</bdi><svg data-file="{link_to(track)}" '
        f'tabindex="0" role="button" aria-label="Play {escaped(title)}" fill="{colour}">'
        f'{bars}<line y2="100%"/></svg><small class="share">{share}</small></div>'
    )


def _transcript(tracks: Sequence[Path], titles: Sequence[str], lines: Sequence[Line]) -> str:
    rows = (
        f'<p class="line" tabindex="0" role="button" data-file="{link_to(tracks[talker])}" '
        f'data-start="{start}" data-end="{end}" '
        f'style="border-color: {_colour(tracks, tracks[talker])}">'
        f"<time>{clock_time(int(start))}</time> <b><bdi>{escaped(titles[talker])}</bdi></b> "
        f'<span dir="auto">{escaped(text)}</span></p>\n'
        for talker, start, end, text in lines
    )
    heading = "<h2>Who said what <small>click a line to play it</small></h2>"
    body = f'<section id="transcript">{heading}\n<div>{"".join(rows)}</div></section>\n'
    return body if lines else ""


def _colour(tracks: Sequence[Path], track: Path) -> str:
    return COLOURS[tracks.index(track) % len(COLOURS)]
