"""Plots of the scores, as small PNG files."""

from itertools import cycle
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

from experiments.intervals import Interval
from experiments.paper.methods import RECIPES
from experiments.paper.statistics import SCORE_NAMES
from jaxbss.io.names import printable

DPI = 90
SWEEP_AXES = {
    "gamma": "weight of the prior",
    "bases": "bases K",
    "frame": "frame length (samples)",
    "iterations": "iterations",
}
# A variant has its method's colour and a broken line.
COLOURS = {
    "auxiva": "#0072b2",
    "mnmf": "#999999",
    "t-ilrma": "#56b4e9",
    "ggd-ilrma": "#e69f00",
    "ilrma": "#009e73",
    "m-mnmf": "#cc79a7",
    "m-ilrma": "#d55e00",
}
LINES = {"annealed": ":", "taps": "-.", "taps annealed": "-."}
OWN_MARKERS = "sD^vP*"


def reverberation(scores: pd.DataFrame, path: Path) -> None:
    """Both scores against T60 in each condition, over all pairings."""
    figure, styles = Figure((9, 6), layout="constrained"), _styles(scores)
    conditions = scores.groupby("condition")
    grid = figure.subplots(2, len(conditions), sharex=True, sharey="row", squeeze=False)
    for row, (score, name) in zip(grid, SCORE_NAMES.items(), strict=True):
        row[0].set_ylabel(f"{name} (dB)")
        for axes, (condition, group) in zip(row, conditions, strict=True):
            for method, own in group.groupby("method", sort=False):
                axes.plot(own.groupby("t60_ms")[score].mean(), **styles[method])
            axes.set_title(_text(condition))
    figure.supxlabel("T60 (ms)", size="medium")
    _save(figure, path)


def overview(scores: pd.DataFrame, path: Path) -> None:
    """Each method's mean SDR improvement in each experiment, with its interval."""
    experiments, styles = scores.groupby("experiment"), _styles(scores)
    figure = Figure((9, 1 + 0.25 * len(styles)), layout="constrained")
    row = figure.subplots(1, len(experiments), sharey=True, squeeze=False)[0]
    for axes, (experiment, group) in zip(row, experiments, strict=True):
        for position, (method, style) in enumerate(styles.items()):
            mean, low, *_ = Interval.of(group.sdri[group.method == method])
            axes.errorbar(mean, -position, xerr=mean - low, fmt="o", color=style["color"])
        axes.set_title(_text(experiment))
    row[0].set_yticks(range(0, -len(styles), -1), map(_text, styles))
    figure.supxlabel("SDR improvement (dB), with the 95% interval of the mean", size="medium")
    _save(figure, path)


def sweeps(scores: pd.DataFrame, path: Path) -> None:
    figure, styles = Figure((9, 5.5), layout="constrained"), _styles(scores)
    panels = figure.subplot_mosaic(
        [["gamma"] * 2 + ["bases"] * 2 + ["frame"] * 2, ["iterations"] * 3 + ["loss"] * 3]
    )
    for sweep, label in SWEEP_AXES.items():
        _curves(panels[sweep], scores[scores.sweep == sweep], "sdri", styles)
        panels[sweep].set(xlabel=label, ylabel="SDR improvement (dB)")
    curves = scores[scores.sweep == "iterations"].sort_values("value")
    last = curves.groupby(["method", "t60_ms", "mixture"]).loss.transform("last")
    _curves(panels["loss"], curves.assign(loss=curves.loss - last), "loss", styles)
    panels["loss"].set(xlabel="iterations", ylabel="objective above its last value")
    _save(figure, path)


def _curves(axes: Axes, scores: pd.DataFrame, score: str, styles: dict[str, dict]) -> None:
    """The values are evenly spaced, whatever their scale."""
    values = sorted(scores.value.unique())
    for method, own in scores.groupby("method", sort=False):
        means = own.groupby("value")[score].mean().reindex(values)
        axes.plot(means.to_numpy(), **styles[method])
    axes.set_xticks(range(len(values)), [f"{value:g}" for value in values], rotation=45)


def _styles(scores: pd.DataFrame) -> dict[str, dict[str, Any]]:
    markers, styles = cycle(OWN_MARKERS), {}
    for method in scores.method.unique():
        if method in RECIPES:
            name, _, variant = method.partition(" ")
            line = LINES.get(variant, "--") if variant else "-"
            style = {"color": COLOURS[name], "linestyle": line, "marker": "."}
        else:
            style = {"color": "black", "marker": next(markers)}
        styles[method] = style | {"label": _text(method)}
    return styles


def _text(name: object) -> str:
    return printable(str(name)).replace("$", r"\$")


def _save(figure: Figure, path: Path) -> None:
    lines = {}
    for axes in figure.axes:
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
        handles, labels = axes.get_legend_handles_labels()
        lines |= dict(zip(labels, handles, strict=True))
    if lines:
        figure.legend(lines.values(), lines, loc="outside right center", frameon=False)
    figure.savefig(path, dpi=DPI)
    with Image.open(path) as image:
        image.convert("RGB").quantize(128, Image.Quantize.FASTOCTREE).save(path, optimize=True)
