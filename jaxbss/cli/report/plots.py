"""The report's figures, as HTML.

Their axes are the page's own text and lines. A plotting library would take longer to load and to
lay them out than all the rest of the report takes.
"""

import io
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from PIL import Image

from jaxbss.cli.report.markup import clock_time, data_url

RANGE_DB = 70
# From faint to loud, and lighter at each step, so that it also reads in grey.
SHADES = ((0, 0, 8), (70, 20, 120), (180, 55, 120), (250, 140, 95), (252, 252, 190))
TICKS = 5
MOST_ROWS = 400  # about as many as a screen shows


def plot_spectrogram(
    power: Float[np.ndarray, "bins columns"], loudest: float, seconds: float, sample_rate: int
) -> str:
    """On a scale of decibels below `loudest`."""
    decibels = 10 * np.log10(np.maximum(power / (loudest or 1), 10 ** (-RANGE_DB / 10)))
    picture = Image.fromarray(np.uint8(255 * (1 + decibels[::-1] / RANGE_DB)))
    picture = picture.resize((picture.width, min(picture.height, MOST_ROWS)))
    stops = np.linspace(0, 255, len(SHADES))
    palette = [np.interp(np.arange(256), stops, channel) for channel in np.transpose(SHADES)]
    picture.putpalette(np.column_stack(palette).astype(np.uint8).tobytes())
    picture.convert("RGB").save(encoded := io.BytesIO(), "JPEG")
    return _with_axes(
        f'<img alt="Spectrogram" src="{data_url("image/jpeg", encoded.getvalue())}">',
        time_axis(seconds),
        [f"{hertz / 1000:.3g} kHz" for hertz in np.linspace(0, sample_rate / 2, 3)],
    )


def time_axis(seconds: float) -> list[str]:
    """Its labels. Those of a short clip need tenths of a second."""
    times = np.linspace(0, seconds, TICKS)
    return [f"{time:.1f} s" if seconds < 20 else clock_time(time) for time in times]


def colour_scale() -> str:
    shades = ", ".join(f"rgb{shade}" for shade in SHADES)
    bar = f'<span class="shades" style="background: linear-gradient(to right, {shades})"></span>'
    return f'<p class="facts">The pictures share one scale: −{RANGE_DB} dB {bar} 0 dB</p>'


def plot_convergence(losses: Float[np.ndarray, " iterations"]) -> str:
    """The objective against the iteration."""
    low, high = losses.min(), losses.max()
    depths = 100 * (high - losses) / ((high - low) or 1)
    # A single iteration is drawn as a level line.
    depths = np.resize(depths, max(len(depths), 2))
    places = zip(np.linspace(0, 100, len(depths)), depths, strict=True)
    points = " ".join(f"{x:.2f},{y:.2f}" for x, y in places)
    return _with_axes(
        '<svg role="img" aria-label="The objective at each iteration" viewBox="0 -2 100 104" '
        f'preserveAspectRatio="none"><polyline points="{points}"/></svg>',
        ["iteration 1", str(len(losses))],
        [f"{value:.4g}" for value in np.linspace(low, high, 3)],
    )


def _with_axes(figure: str, across: Sequence[str], upwards: Sequence[str]) -> str:
    """The labels are spread evenly from one end of each axis to the other."""
    x, y = ("".join(f"<span>{label}</span>" for label in axis) for axis in (across, upwards))
    return f'<figure><div class="upwards">{y}</div>{figure}<div class="across">{x}</div></figure>'
