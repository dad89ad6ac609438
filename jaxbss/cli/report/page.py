"""The report's HTML."""

import base64
import html
from collections.abc import Iterator, Sequence
from pathlib import Path
from string import Template
from typing import TYPE_CHECKING

import numpy as np

from jaxbss.cli.report.plots import plot_convergence, plot_spectrogram
from jaxbss.cli.report.tracks import as_mp3, busiest_stretch, spectrogram
from jaxbss.files.audio import Recording, open_recording
from jaxbss.files.text import printable

if TYPE_CHECKING:
    from jaxbss.separation.whole import Separation

PLAYER_PEAK = 0.9


def write_report(
    path: Path,
    inputs: Sequence[Path],
    sources: Sequence[Path],
    details: "Separation",
    choice: str,
    warnings: Sequence[str],
) -> None:
    """Write the page for the recording in `inputs`, beside the finished `sources`."""
    with open_recording(*inputs) as mixture:
        rate = mixture.sample_rate
        facts = f"{mixture.n_channels} channels, {_clock(mixture.n_samples / rate)}, {rate} Hz"
        tracks = "\n".join(_tracks(mixture, int(np.asarray(details.ref_mic)), sources))
    template = Template(Path(__file__).with_name("template.html").read_text(encoding="utf-8"))
    page = template.substitute(
        name=_text(", ".join(file.name for file in inputs)),
        facts=facts,
        choice=_text(choice),
        warnings="\n".join(f'<p class="warning">Warning: {_text(text)}</p>' for text in warnings),
        tracks=tracks,
        convergence=_convergence(details),
    )
    path.write_text(page, encoding="utf-8")


def _tracks(mixture: Recording, ref_mic: int, sources: Sequence[Path]) -> Iterator[str]:
    n_samples, rate = mixture.n_samples, mixture.sample_rate
    with open_recording(*sources) as separated:
        channels = [(mixture, ref_mic), *((separated, row) for row in range(len(sources)))]
        powers = [spectrogram(*channel) for channel in channels]
        start, stop = busiest_stretch(powers[1:], n_samples, rate)
        excerpts = [mixture.read(start, stop)[ref_mic], *separated.read(start, stop)]
    if stop - start < n_samples:
        span = f"{_clock(start / rate)} to {_clock(stop / rate)}"
        yield f"<p>The players hold {span}. The pictures and the WAV files hold everything.</p>"
    # One gain and one colour scale, so that the tracks can be compared.
    peak = max(np.abs(excerpt).max() for excerpt in excerpts) or 1
    loudest = max(power.max() for power in powers)
    titles = [f"Mixture <small>channel {ref_mic}</small>"] + [
        f'Source {number} <small><a href="{source.name}">{source.name}</a></small>'
        for number, source in enumerate(sources, start=1)
    ]
    for title, power, excerpt in zip(titles, powers, excerpts, strict=True):
        sound = _data_url("audio/mpeg", as_mp3(excerpt / peak * PLAYER_PEAK, rate))
        picture = _data_url("image/jpeg", plot_spectrogram(power, loudest, n_samples / rate, rate))
        yield (
            f'<section><header><h2>{title}</h2><audio controls src="{sound}"></audio></header>\n'
            f'<img alt="Spectrogram" src="{picture}"></section>'
        )


def _convergence(details: "Separation") -> str:
    if details.losses is None or not np.size(details.losses):
        return "<p>No iterations ran on this recording.</p>"
    curve = _data_url("image/png", plot_convergence(np.asarray(details.losses)))
    return f'<img alt="The objective at each iteration" src="{curve}">'


def _text(text: str) -> str:
    return html.escape(printable(text))


def _clock(seconds: float) -> str:
    minutes, rest = divmod(round(seconds, 1), 60)
    return f"{minutes:.0f} min {rest:.0f} s" if minutes else f"{rest:.1f} s"


def _data_url(media_type: str, content: bytes) -> str:
    return f"data:{media_type};base64,{base64.b64encode(content).decode()}"
