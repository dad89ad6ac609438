"""Who speaks when, as one lane for each track, which plays from where it is clicked."""

import base64
import hashlib
from collections.abc import Sequence
from pathlib import Path

SCRIPT = Path(__file__).with_name("timeline.js").read_text(encoding="utf-8")
_DIGEST = base64.b64encode(hashlib.sha256(SCRIPT.encode()).digest()).decode()
# No script but this one runs, and sound comes from the page or from files beside it.
POLICY = f"script-src 'sha256-{_DIGEST}'; media-src data: file: 'self'"
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7a5195", "#555")
TICKS = 5


def section(
    tracks: Sequence[Path], segments: Sequence[tuple[int, float, float]], seconds: float
) -> str:
    lanes = []
    for row, track in enumerate(tracks):
        turns = "".join(
            f'<rect x="{start / seconds:.4%}" width="{(end - start) / seconds:.4%}" height="100%"/>'
            for talker, start, end in segments
            if talker == row
        )
        name = track.stem.replace("_", " ").title()
        lanes.append(
            f'<div class="lane">{name}<svg data-file="{track.name}" tabindex="0" role="button" '
            f'aria-label="Play {name}" fill="{COLOURS[row % len(COLOURS)]}">{turns}'
            '<line y2="100%"/></svg></div>'
        )
    times = (divmod(round(seconds * tick / (TICKS - 1)), 60) for tick in range(TICKS))
    scale = "".join(f"<span>{minutes}:{rest:02}</span>" for minutes, rest in times)
    return (
        "<section><header><h2>Who speaks when <small>click to play from there</small></h2>"
        f'<audio id="player" controls preload="none" data-seconds="{seconds}" '
        f'src="{tracks[0].name}"></audio></header>\n' + "\n".join(lanes) + "\n"
        f'<div class="lane"><span></span><div>{scale}</div></div>\n'
        f'<p id="message" role="status"></p><script>{SCRIPT}</script></section>'
    )
