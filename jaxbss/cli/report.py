"""One self-contained page on which to see and hear a separation.

Each track gets a picture and an excerpt of a fixed size, however long the recording is. The axes
are the page's own text and lines: a plotting library would take longer than all the rest.
"""

import base64
import hashlib
import io
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jinja2
import numpy as np
import soundfile
from jaxtyping import Float, Int
from numpy.lib.stride_tricks import sliding_window_view
from PIL import Image

from jaxbss.cli.jobs.task import Summary
from jaxbss.io.audio import open_recording
from jaxbss.io.names import printable
from jaxbss.io.transcripts import Line
from jaxbss.kernels.arrays import in_threads
from jaxbss.kernels.numerics import abs2
from jaxbss.signal.readers import VALUES_PER_READ, AudioReader, InMemory, Selected
from jaxbss.signal.resampling import at_rate
from jaxbss.signal.transform import spectra_at

if TYPE_CHECKING:
    from jaxbss.cli.jobs.job import Input

TEMPLATES = Path(__file__).with_name("templates")
PLAYER_PEAK = 0.9
MAX_COLUMNS = 900
MAX_FRAMES_PER_COLUMN = 32
FRAME_SECONDS = 0.032
EXCERPT_SECONDS = 30
MP3_RATES = (8000, 11025, 12000, 16000, 22050, 24000, 32000, 44100, 48000)
RANGE_DB = 70
# From faint to loud, and lighter at each step, so that it also reads in grey.
SHADES = ((0, 0, 8), (70, 20, 120), (180, 55, 120), (250, 140, 95), (252, 252, 190))
MOST_ROWS = 400  # about as many as a screen shows


def write_report(
    path: Path,
    given: "Input",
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
    # The mixture is shown at each microphone that a source is heard at, if those are known.
    used = sorted(set(summary.microphones) or [0])
    n_samples, rate = mixture.n_samples, mixture.sample_rate
    with open_recording(*sources) as separated:
        powers = [*spectrograms(separated)]
        start, stop = busiest_stretch(powers, n_samples, rate)
        powers += [*spectrograms(Selected(mixture, used))]
        excerpts = [*separated.read(start, stop), *mixture.read(start, stop)[used]]
    # One gain and one colour scale, so that the tracks can be compared.
    peak = max(np.abs(excerpt).max() for excerpt in excerpts) or 1
    loudest = max(power.max() for power in powers) or 1
    names, segments = summary.diarization or ([], [])
    names = [*names, *(source.stem for source in sources[len(names) :]), *others]
    script = (TEMPLATES / "timeline.js").read_text(encoding="utf-8")
    page = _template().render(
        summary._asdict(),
        inputs=[file.name for file in given.files],
        numbers=given.channels or range(mixture.n_channels),
        rate=rate,
        seconds=n_samples / rate,
        remarks=remarks,
        sources=[source.name for source in sources],
        used=used,
        excerpt=(start / rate, stop / rate),
        sounds=in_threads(lambda excerpt: as_mp3(excerpt / peak * PLAYER_PEAK, rate), excerpts),
        pictures=[as_jpeg(power / loudest) for power in powers],
        files=[file.name for file in (*sources, *others.values())],
        titles=[_title(name) for name in names],
        segments=segments,
        lines=lines,
        script=script,
        script_digest=hashlib.sha256(script.encode()).digest(),
    )
    path.write_bytes(page.encode())


def _template() -> jinja2.Template:
    """All text is escaped and made printable, unless the template marks it as safe."""

    def as_text(value: Any) -> Any:
        is_text = isinstance(value, str) and not hasattr(value, "__html__")
        return printable(value) if is_text else value

    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(TEMPLATES),
        autoescape=True,
        finalize=as_text,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters.update(
        base64=lambda data: base64.b64encode(data).decode(), clock=_clock, duration=_duration
    )
    constants = {"linspace": np.linspace, "RANGE_DB": RANGE_DB, "SHADES": SHADES}
    return environment.get_template("report.html", globals=constants)


def _title(name: str) -> str:
    """Our own names become words. A name that the user gave stays as it is."""
    is_ours = re.fullmatch(r"(source|talker)_\d+|background", name)
    return name.replace("_", " ").title() if is_ours else name


def _clock(seconds: float) -> str:
    """As a player shows it."""
    minutes, rest = divmod(round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    return f"{hours}:{minutes:02}:{rest:02}" if hours else f"{minutes}:{rest:02}"


def _duration(seconds: float) -> str:
    minutes, rest = divmod(round(seconds, 1), 60)
    return f"{minutes:.0f} min {rest:.0f} s" if minutes else f"{rest:.1f} s"


def spectrograms(recording: AudioReader) -> Float[np.ndarray, "channels bins columns"]:
    """The mean power in each of at most `MAX_COLUMNS` equal stretches of the recording."""
    n_fft = min(max(round(FRAME_SECONDS * recording.sample_rate), 16), recording.n_samples)
    last = recording.n_samples - n_fft
    n_columns = min(MAX_COLUMNS, 4 * last // n_fft + 1)
    per_column = min(2 * last // (n_fft * n_columns) + 1, MAX_FRAMES_PER_COLUMN)
    starts = np.linspace(0, last, n_columns * per_column, dtype=int).reshape(n_columns, -1)
    n_reads = min(recording.n_channels * last // VALUES_PER_READ + 1, n_columns)

    def columns(own: Int[np.ndarray, "columns frames"]) -> np.ndarray:
        x = recording.read(first := int(own.min()), int(own.max()) + n_fft)
        power = abs2(spectra_at(x.astype(float), own.T.ravel() - first, n_fft))
        return power.reshape(*power.shape[:2], *own.T.shape).mean(2)

    return np.concatenate([columns(own) for own in np.array_split(starts, n_reads)], 2)


def busiest_stretch(
    powers: Sequence[Float[np.ndarray, "bins columns"]], n_samples: int, sample_rate: int
) -> tuple[int, int]:
    """The start and stop of the excerpt in which the sources are most active together."""
    length = min(EXCERPT_SECONDS * sample_rate, n_samples)
    power = np.stack([columns.sum(axis=0) for columns in powers])
    n_columns = power.shape[1]
    width = max(n_columns * length // n_samples, 1)
    activity = np.sqrt(sliding_window_view(power, width, axis=1).sum(axis=2)).prod(axis=0)
    start = min(int(activity.argmax()) * n_samples // n_columns, n_samples - length)
    return start, start + length


def as_mp3(signal: Float[np.ndarray, " samples"], sample_rate: int) -> bytes:
    """Encode in the one compressed format that every browser plays."""
    rate = next((rate for rate in MP3_RATES if rate >= sample_rate), MP3_RATES[-1])
    reader, encoded = at_rate(InMemory(signal[None], sample_rate), rate), io.BytesIO()
    soundfile.write(encoded, reader.read(0, reader.n_samples)[0], rate, format="MP3")
    return encoded.getvalue()


def as_jpeg(power: Float[np.ndarray, "bins columns"]) -> bytes:
    """On a scale of decibels below a power of 1."""
    decibels = 10 * np.log10(np.maximum(power, 10 ** (-RANGE_DB / 10)))
    picture = Image.fromarray(np.uint8(255 * (1 + decibels[::-1] / RANGE_DB)))
    picture = picture.resize((picture.width, min(picture.height, MOST_ROWS)))
    stops = np.linspace(0, 255, len(SHADES))
    palette = [np.interp(np.arange(256), stops, channel) for channel in np.transpose(SHADES)]
    picture.putpalette(np.column_stack(palette).astype(np.uint8).tobytes())
    picture.convert("RGB").save(encoded := io.BytesIO(), "JPEG")
    return encoded.getvalue()
