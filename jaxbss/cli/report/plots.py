"""The report's figures, as image files in memory."""

import io

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure

RANGE_DB = 70
WIDTH_INCHES = 10
DOTS_PER_INCH = 110


def plot_spectrogram(
    power: Float[np.ndarray, "bins columns"], loudest: float, seconds: float, sample_rate: int
) -> bytes:
    """A JPEG, on a scale of decibels below `loudest`."""
    decibels = 10 * np.log10(np.maximum(power / (loudest or 1), 10 ** (-RANGE_DB / 10)))
    duration, unit = (seconds / 60, "min") if seconds > 300 else (seconds, "s")
    figure = Figure(figsize=(WIDTH_INCHES, 2.2), layout="constrained")
    axes = figure.subplots()
    image = axes.imshow(
        decibels,
        origin="lower",
        aspect="auto",
        extent=(0, duration, 0, sample_rate / 2000),
        cmap="magma",
        vmin=-RANGE_DB,
        vmax=0,
    )
    axes.set(xlabel=f"time ({unit})", ylabel="frequency (kHz)")
    figure.colorbar(image, label="dB", pad=0.01)
    return _encode(figure, "jpeg")


def plot_convergence(losses: Float[np.ndarray, " iterations"]) -> bytes:
    """A PNG of the objective against the iteration."""
    figure = Figure(figsize=(WIDTH_INCHES, 2.4), layout="constrained")
    axes = figure.subplots()
    axes.plot(np.arange(1, len(losses) + 1), losses, marker=".")
    axes.set(xlabel="iteration", ylabel="objective")
    axes.locator_params(axis="x", integer=True)
    axes.grid(alpha=0.3)
    return _encode(figure, "png")


def _encode(figure: Figure, image_format: str) -> bytes:
    encoded = io.BytesIO()
    figure.savefig(encoded, format=image_format, dpi=DOTS_PER_INCH)
    return encoded.getvalue()
