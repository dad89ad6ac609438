"""Markdown tables of the scores."""

from collections.abc import Sequence

import pandas as pd

from experiments.markdown import Bold, table
from experiments.paper import published
from experiments.paper.claims import CLAIMS
from experiments.paper.statistics import paired_difference

COLUMN_NAMES = {
    "anechoic": "{condition}, {material}",
    "reverberant": "{condition}, {material}",
    "sisec": "{condition}, {t60_ms} ms, {material}",
    "measured": "{condition}",
}
VARIANTS = {" annealed": "annealed weight", "": "fixed weight", " snpa": "fixed, SNPA start"}


def means(scores: pd.DataFrame, experiment: str, score: str) -> str:
    """Methods by cells, and each method's paired difference from ILRMA over all of them."""
    columns = _column_names(scores, experiment)
    cells = scores.groupby([scores.method, columns])[score].mean()
    rows = [
        [
            method,
            *(
                _beside(
                    cells.get((method, name)), published.figure(experiment, score, method, name)
                )
                for name in columns.unique()
            ),
            "" if method == "ilrma" else paired_difference(scores, score, method, "ilrma"),
        ]
        for method in scores.method.unique()
    ]
    return table(["method", *columns.unique(), "lead over ilrma"], rows)


def diagnostics(scores: pd.DataFrame) -> str:
    rows = [
        [
            method,
            2 * len(group),
            *(
                _beside(group[name].mean(), published.figure("diagnostics", name, method, ""), 2)
                for name in published.DIAGNOSTICS
            ),
        ]
        for method, group in scores.groupby("method", sort=False)
    ]
    return table(["method", "basis matrices", *published.DIAGNOSTICS], rows)


def sweep(scores: pd.DataFrame, name: str) -> str:
    """The mean SDR improvement at each value of a sweep."""
    cells = scores.pivot_table("sdri", "method", "value", sort=False).sort_index(axis=1)
    rows = [[method, *(_beside(mean, None) for mean in row)] for method, row in cells.iterrows()]
    return table([name, *(f"{value:g}" for value in cells.columns)], rows)


def claims(scores: pd.DataFrame) -> str:
    """A verdict on each claim for each variant, with the differences that it rests on."""
    rows: list[Sequence[object]] = []
    for claim in CLAIMS:
        found = [[one.difference(scores, name) for one in claim.comparisons] for name in VARIANTS]
        verdicts = [Bold(claim.verdict(each)) if any(i.n for i in each) else "" for each in found]
        if any(verdicts):
            rows.append([claim.text, "", "", *verdicts])
            for one, *each in zip(claim.comparisons, *found, strict=True):
                label = f"{one.label}: lead over {one.rival(scores)}"
                rows.append(["", label, max(interval.n for interval in each), *each])
    return table(["claim", "comparison", "mixtures", *VARIANTS.values()], rows)


def provenance(scores: pd.DataFrame) -> str:
    rows = [
        [
            experiment,
            len(group.drop_duplicates(["condition", "t60_ms", "material", "mixture"])),
            group.sdri.isna().sum(),
            *(
                ", ".join(sorted(group[name].unique()))
                for name in ("origin", "options", "versions")
            ),
        ]
        for experiment, group in scores.groupby("experiment")
    ]
    return table(["experiment", "mixtures", "failed runs", "rooms", "options", "versions"], rows)


def _column_names(scores: pd.DataFrame, experiment: str) -> pd.Series:
    names = [COLUMN_NAMES[experiment].format(**row) for row in scores.to_dict("records")]
    return pd.Series(names, scores.index)


def _beside(ours: float | None, theirs: float | None, digits: int = 1) -> str:
    text = "none" if pd.isna(ours) else f"{ours:.{digits}f}"
    return text if theirs is None else f"{text} ({theirs:.{digits}f})"
