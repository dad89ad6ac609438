"""The report's HTML."""

import base64
import html
from collections.abc import Iterator, Sequence
from pathlib import Path
from string import Template

import numpy as np

from jaxbss.cli.jobs.inputs import Input
from jaxbss.cli.jobs.task import Summary
from jaxbss.cli.report import timeline
from jaxbss.cli.report.plots import plot_convergence, plot_spectrogram
from jaxbss.cli.report.tracks import as_mp3, busiest_stretch, spectrogram
from jaxbss.files.audio import Recording, open_recording
from jaxbss.files.text import printable

PLAYER_PEAK = 0.9


def write_report(
    path: Path,
    given: Input,
    mixture: Recording,
    sources: Sequence[Path],
    summary: Summary,
    remarks: Sequence[tuple[str, str]],
) -> None:
    """Write the page for `mixture`, beside the finished `sources`."""
    rate, seconds = mixture.sample_rate, mixture.n_samples / mixture.sample_rate
    numbers = given.channels or range(mixture.n_channels)
    template = Template(Path(__file__).with_name("template.html").read_text(encoding="utf-8"))
    has_turns = bool(summary.segments)
    page = template.substitute(
        policy=timeline.POLICY if has_turns else "media-src data:",
        timeline=timeline.section(sources, summary.segments, seconds) if has_turns else "",
        name=_text(", ".join(file.name for file in given.files)),
        facts=f"{mixture.n_channels} channels, {_clock(seconds)}, {rate} Hz",
        choice=_text(summary.choice),
        remarks="\n".join(
            f'<p class="{level}">{level.title()}: {_text(text)}</p>' for level, text in remarks
        ),
        tracks="\n".join(_tracks(mixture, numbers, summary.microphones, sources)),
        convergence=_convergence(summary.losses),
    )
    path.write_bytes(page.encode())


def _tracks(
    mixture: Recording, numbers: Sequence[int], microphones: Sequence[int], sources: Sequence[Path]
) -> Iterator[str]:
    """The mixture at each microphone that a source is heard at, and then the sources."""
    n_samples, rate, used = mixture.n_samples, mixture.sample_rate, sorted(set(microphones))
    with open_recording(*sources) as separated:
        powers = [spectrogram(mixture, channel) for channel in used]
        powers += [spectrogram(separated, row) for row in range(len(sources))]
        start, stop = busiest_stretch(powers[len(used) :], n_samples, rate)
        excerpts = [*mixture.read(start, stop)[used], *separated.read(start, stop)]
    if stop - start < n_samples:
        span = f"{_clock(start / rate)} to {_clock(stop / rate)}"
        yield f"<p>The players hold {span}. The pictures and the files hold everything.</p>"
    # One gain and one colour scale, so that the tracks can be compared.
    peak = max(np.abs(excerpt).max() for excerpt in excerpts) or 1
    loudest = max(power.max() for power in powers)
    titles = [f"Mixture <small>channel {numbers[channel]}</small>" for channel in used] + [
        f"{source.stem.replace('_', ' ').title()} <small>at channel {numbers[channel]}, "
        f'<a href="{source.name}">{source.name}</a></small>'
        for source, channel in zip(sources, microphones, strict=True)
    ]
    names = [""] * len(used) + [source.name for source in sources]
    for title, name, power, excerpt in zip(titles, names, powers, excerpts, strict=True):
        sound = _data_url("audio/mpeg", as_mp3(excerpt / peak * PLAYER_PEAK, rate))
        picture = _data_url("image/jpeg", plot_spectrogram(power, loudest, n_samples / rate, rate))
        yield (
            f"<section><header><h2>{title}</h2>"
            f'<audio controls data-file="{name}" data-start="{start / rate}" src="{sound}"></audio>'
            "</header>\n"
            f'<img alt="Spectrogram" src="{picture}"></section>'
        )


def _convergence(losses: Sequence[float] | None) -> str:
    if losses is None:
        return ""
    content = "<p>No iterations ran on this recording.</p>"
    if losses:
        curve = _data_url("image/png", plot_convergence(np.asarray(losses)))
        content = f'<img alt="The objective at each iteration" src="{curve}">'
    return f"<section><h2>Convergence</h2>\n{content}\n</section>"


def _text(text: str) -> str:
    return html.escape(printable(text))


def _clock(seconds: float) -> str:
    minutes, rest = divmod(round(seconds, 1), 60)
    return f"{minutes:.0f} min {rest:.0f} s" if minutes else f"{rest:.1f} s"


def _data_url(media_type: str, content: bytes) -> str:
    return f"data:{media_type};base64,{base64.b64encode(content).decode()}"
