"""The report's HTML."""

import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from string import Template

import numpy as np

from jaxbss.cli.jobs.inputs import Input
from jaxbss.cli.jobs.task import Summary
from jaxbss.cli.report import timeline
from jaxbss.cli.report.markup import data_url, escaped, link_to
from jaxbss.cli.report.plots import colour_scale, plot_convergence, plot_spectrogram
from jaxbss.cli.report.tracks import as_mp3, busiest_stretch, spectrograms
from jaxbss.io.audio import open_recording
from jaxbss.io.segments import Line
from jaxbss.kernels.arrays import in_threads
from jaxbss.signal.readers import AudioReader, Selected

PLAYER_PEAK = 0.9


def write_report(
    path: Path,
    given: Input,
    mixture: AudioReader,
    sources: Sequence[Path],
    summary: Summary,
    remarks: Sequence[tuple[str, str]],
    lines: Sequence[Line] = (),
    others: Mapping[str, Path] = {},
) -> None:
    """Write the page for `mixture`, beside the finished `sources`.

    In the segments and the lines, the numbers after the sources' are the `others`: people whom an
    edit has named, each with the source that holds their speech.
    """
    rate, seconds = mixture.sample_rate, mixture.n_samples / mixture.sample_rate
    numbers = given.channels or range(mixture.n_channels)
    template = Template(Path(__file__).with_name("template.html").read_text(encoding="utf-8"))
    names, segments = summary.diarization or ([], [])
    titles = [_title(name) for name in (*names, *(one.stem for one in sources[len(names) :]))]
    choice = f"<p><b>What was chosen:</b> {escaped(summary.choice)}</p>" * bool(summary.choice)
    told = {
        level: "\n".join(
            f'<p class="{level}">{level.title()}: {escaped(text)}</p>'
            for kind, text in remarks
            if kind == level
        )
        for level in ("warning", "note")
    }
    people = [*sources, *others.values()], [*titles, *map(_title, others)]
    who = timeline.section(*people, segments, lines, seconds) if segments or lines else ""
    page = template.substitute(
        policy=timeline.POLICY if who else "media-src data:",
        timeline=who,
        name=escaped(", ".join(file.name for file in given.files)),
        facts=f"{len(numbers)} channel{'s' * (len(numbers) > 1)}, {_clock(seconds)}, {rate} Hz",
        warnings=told["warning"],
        notes=choice + told["note"],
        tracks="\n".join(_tracks(mixture, numbers, summary.microphones, sources, titles)),
        convergence=_convergence(summary.losses),
    )
    path.write_bytes(page.encode())


def _title(name: str) -> str:
    """Our own names become words. A name that the user gave stays as it is."""
    is_ours = re.fullmatch(r"(source|talker)_\d+|background", name)
    return name.replace("_", " ").title() if is_ours else name


def _tracks(
    mixture: AudioReader,
    numbers: Sequence[int],
    microphones: Sequence[int],
    sources: Sequence[Path],
    titles: Sequence[str],
) -> Iterator[str]:
    """The sources; and folded away, the mixture at each microphone that one is heard at.

    A result from before format 3 does not say which those are.
    """
    n_samples, rate, used = mixture.n_samples, mixture.sample_rate, sorted(set(microphones) or [0])
    with open_recording(*sources) as separated:
        powers = [*spectrograms(separated)]
        start, stop = busiest_stretch(powers, n_samples, rate)
        powers += [*spectrograms(Selected(mixture, used))]
        excerpts = [*separated.read(start, stop), *mixture.read(start, stop)[used]]
    if stop - start < n_samples:
        span = f"{_clock(start / rate)} to {_clock(stop / rate)}"
        yield f"<p>The players hold {span}. The pictures and the files hold everything.</p>"
    # One gain and one colour scale, so that the tracks can be compared.
    peak = max(np.abs(excerpt).max() for excerpt in excerpts) or 1
    loudest = max(power.max() for power in powers)
    sounds = in_threads(lambda excerpt: as_mp3(excerpt / peak * PLAYER_PEAK, rate), excerpts)
    yield colour_scale()

    def track(row: int, heading: str, link: str = "") -> str:
        sound = data_url("audio/mpeg", sounds[row])
        picture = plot_spectrogram(powers[row], loudest, n_samples / rate, rate)
        return (
            f"<section><header><h2>{heading}</h2>"
            f'<audio controls data-file="{link}" data-start="{start / rate}" src="{sound}"></audio>'
            f"</header>\n{picture}</section>"
        )

    for row, (source, title) in enumerate(zip(sources, titles, strict=True)):
        place = f"at channel {numbers[microphones[row]]}, " if microphones else ""
        file = f'<a href="{link_to(source)}">{escaped(source.name)}</a>'
        yield track(row, f"{escaped(title)} <small>{place}{file}</small>", link_to(source))
    yield "<details><summary>What the microphones heard</summary>"
    for row, channel in enumerate(used, len(sources)):
        yield track(row, f"Mixture <small>channel {numbers[channel]}</small>")
    yield "</details>"


def _convergence(losses: Sequence[float] | None) -> str:
    if losses is None:
        return ""
    content = "<p>No iterations ran on this recording.</p>"
    if losses:
        content = plot_convergence(np.asarray(losses))
    return f"<section><h2>Convergence</h2>\n{content}\n</section>"


def _clock(seconds: float) -> str:
    minutes, rest = divmod(round(seconds, 1), 60)
    return f"{minutes:.0f} min {rest:.0f} s" if minutes else f"{rest:.1f} s"
