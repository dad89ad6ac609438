"""Scores as a data frame, and the differences between methods."""

from collections.abc import Collection
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.intervals import Interval
from experiments.paper import store
from experiments.paper.methods import RECIPES
from experiments.paper.scenes import PAIRINGS
from jaxbss.io.formats import FileError

SCORE_NAMES = {"sdri": "SDR improvement", "siri": "SIR improvement"}


def paired_difference(scores: pd.DataFrame, score: str, method: str, rival: str) -> Interval:
    """`method` less `rival`, on the mixtures where both have a score."""
    ours, theirs = (
        scores[scores.method == name].set_index(list(store.MIXTURE))[score]
        for name in (method, rival)
    )
    return Interval.of(ours - theirs)


def load(path: Path, preferred: Collection[str] = ()) -> pd.DataFrame:
    """The rows of one set of options: those with `preferred` fingerprints, or else the last."""
    scores = pd.DataFrame(store.read_scores(path), columns=store.COLUMNS)
    if scores.empty:
        raise FileError(path, "holds no scores. Run an experiment first.")
    scores = scores.iloc[np.argsort(scores.fingerprint.isin(preferred), kind="stable")]
    for column, within in (("options", ["experiment"]), ("fingerprint", ["experiment", "method"])):
        scores = scores[scores[column] == scores.groupby(within)[column].transform("last")]
    scores = scores.drop_duplicates(list(store.IDENTITY), keep="last")
    figures = scores[list(store.FIGURES)].replace("", "nan").astype(float)
    scores = scores.assign(**figures).astype({"t60_ms": int, "mixture": int})
    scores = scores.assign(
        **{name: (figures[f"{name}_1"] + figures[f"{name}_2"]) / 2 for name in SCORE_NAMES}
    )
    ranks = {name: f"{rank:02}" for rank, name in enumerate((*RECIPES, *PAIRINGS, "speech"))}
    return scores.sort_values(
        ["method", "condition", "material", "t60_ms", "mixture", "setting"],
        key=lambda column: (
            column.replace(ranks) if column.name in ("method", "material") else column
        ),
    )
