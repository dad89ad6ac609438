"""Means with their 95% intervals, as tables in which every cell stays text, and as a plot."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from os import PathLike
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats

from jaxbss.evaluation.table import KEYS, MEASURES, SCORES
from jaxbss.io.names import printable
from jaxbss.options import require_choice

USUAL = ("sdr", "sdr_improvement", "sir_improvement", "sar", "si_sdr_improvement")
HEADINGS = {name: name.upper().replace("_", "-") for name in MEASURES}
HEADINGS |= {f"{name}_improvement": f"{heading}i" for name, heading in HEADINGS.items()}
LATEX = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # these two would be read as part of the line break before them
    "*": "{*}",
    "±": r"$\pm$",
    "−": "$-$",
}


@dataclass(frozen=True)
class Summary:
    """The result of `summarize`. It prints as Markdown.

    Attributes:
        means: the `mean`, `low`, `high` and `n` of each method and score, as a DataFrame with
            those two as its index. `n` is the number of examples.
        differences: the same for each other method less the baseline, paired by example.
        baseline: the name of that method.
        counts: each method's number of `examples`, and how many of them `failed`.

    Example:
        >>> import pandas as pd
        >>> scores = pd.DataFrame({"example": [*"abc"], "method": "mine", "sdr": [9, 10, 11]})
        >>> print(jaxbss.summarize(scores).to_markdown())
        | method | examples | failed | SDR |
        | --- | --- | --- | --- |
        | mine | 3 | 0 | 10.00 ± 2.48 |
    """

    means: pd.DataFrame
    differences: pd.DataFrame
    baseline: str
    counts: pd.DataFrame

    def to_markdown(self, digits: int = 2) -> str:
        """The means, and then the differences. After ± is half the width of the interval."""
        return "\n\n".join(markdown(header, rows) for header, *rows in self.cells(digits))

    def to_latex(self, digits: int = 2) -> str:
        """The same as `tabular` environments, which need the package booktabs."""
        return "\n\n".join(_latex(header, rows) for header, *rows in self.cells(digits))

    def cells(self, digits: int = 2) -> list[list[list[str]]]:
        """The plain text of those tables, by table, row and column."""
        headings = [HEADINGS.get(name, name) for name in self.means.index.unique("score")]

        def figures(part: pd.DataFrame, method: str) -> list[str]:
            rows = part.xs(method).itertuples(index=False)
            return [Interval(*row).plus_minus(f".{digits}f") for row in rows]

        means = [["method", "examples", "failed", *headings]] + [
            [method, str(examples), str(failed), *figures(self.means, method)]
            for method, examples, failed in self.counts.itertuples()
        ]
        leads = [[f"lead over {self.baseline}", "examples", *headings]] + [
            [method, str(self.differences.n.xs(method).min()), *figures(self.differences, method)]
            for method in self.differences.index.unique("method")
        ]
        return [rows for rows in (means, leads) if len(rows) > 1]

    def plot(self, path: str | PathLike[str] | None = None) -> Any:
        """A Matplotlib figure of the means and their intervals, which is saved if given a path."""
        try:
            from matplotlib.figure import Figure
        except ImportError:
            raise ImportError("a plot needs Matplotlib: pip install matplotlib") from None
        scores, methods = self.means.index.unique("score"), self.counts.index
        size = 1.5 + 2 * len(scores), 1 + 0.35 * len(methods)
        figure = Figure(size, layout="constrained")
        axes = figure.subplots(1, len(scores), sharey=True, squeeze=False)[0]
        for ax, score in zip(axes, scores, strict=True):
            mean, low, *_ = self.means.xs(score, level="score").to_numpy().T
            ax.errorbar(mean, range(len(methods)), xerr=mean - low, fmt="o", capsize=3)
            label = f"{HEADINGS[score]}, dB" if score in HEADINGS else printable(score)
            ax.set_xlabel(label, parse_math=False)
            ax.grid(axis="x", alpha=0.3)
        axes[0].set_yticks(range(len(methods)), [*map(printable, methods)], parse_math=False)
        axes[0].set_ylim(len(methods) - 0.5, -0.5)
        if path is not None:
            figure.savefig(path, dpi=150)
        return figure

    def __str__(self) -> str:
        return self.to_markdown()

    _repr_markdown_ = __str__


def summarize(
    table: pd.DataFrame, scores: Sequence[str] | None = None, *, baseline: str | None = None
) -> Summary:
    """Each method's mean scores, and its lead over a baseline, with 95% intervals by Student's t.

    Sources and seeds are averaged first, since only examples are independent. An example that
    lacks a score in any of its rows is left out of that mean, and counts as failed.

    Args:
        table: what `evaluate` or `read_scores` returns, or some of its rows.
        scores: the columns to use. By default, the usual ones and all of your own metrics.
        baseline: the method that the others are compared with. By default, the first.

    Example:
        >>> import pandas as pd
        >>> scores = pd.DataFrame({"example": [*"abab"], "method": [*"xxyy"], "sdr": [1, 9, 3, 11]})
        >>> jaxbss.summarize(scores).differences.loc["y", "sdr"].tolist()
        [2.0, 2.0, 2.0, 2.0]
    """
    if not isinstance(table, pd.DataFrame) or table.empty or {"example", "method"} - {*table}:
        raise ValueError("expected a table with rows, as evaluate and read_scores return")
    if table.duplicated([name for name in KEYS if name in table]).any():
        raise ValueError("two rows have the same example, method, seed and source: rename one")
    numbers = [name for name in table.select_dtypes("number") if name not in KEYS]
    if scores is None:
        own = [name for name in numbers if name not in (*SCORES, "format", "error", "warnings")]
        scores = [name for name in USUAL if name in numbers] + own or numbers
    scores = [scores] if isinstance(scores, str) else list(dict.fromkeys(scores))
    for score in scores or [""]:
        require_choice("a score", score, numbers)
    table = table.astype({"method": str})
    methods = list(table.method.unique())
    baseline = methods[0] if baseline is None else baseline
    require_choice("baseline", baseline, methods)
    keys = [table.method, table.example]
    means = table[scores].groupby(keys).mean().mask(table[scores].isna().groupby(keys).any())
    each = {method: means.xs(method) for method in methods}
    leads = {name: part - each[baseline] for name, part in each.items() if name != baseline}
    counts = [(len(part), part.isna().any(axis=1).sum()) for part in each.values()]
    failures = pd.DataFrame(counts, methods, ["examples", "failed"])
    return Summary(_intervals(each, scores), _intervals(leads, scores), baseline, failures)


def _intervals(parts: dict[str, pd.DataFrame], scores: Sequence[str]) -> pd.DataFrame:
    rows = [(name, s, *Interval.of(part[s])) for name, part in parts.items() for s in scores]
    columns = ["method", "score", *Interval._fields]
    return pd.DataFrame(rows, columns=columns).set_index(columns[:2])


class Interval(NamedTuple):
    """A mean and its 95% interval by Student's t. One value has no interval: its ends are NaN."""

    mean: float
    low: float
    high: float
    n: int

    @classmethod
    def of(cls, values: ArrayLike) -> "Interval":
        known = pd.Series(values, dtype=float).dropna()
        mean, n = known.mean(), len(known)
        half = stats.t.ppf(0.975, n - 1) * known.sem() if n > 1 else np.nan
        return cls(mean, mean - half, mean + half, n)

    @classmethod
    def of_ratio(cls, counts: ArrayLike, sizes: ArrayLike) -> "Interval":
        """One sum over another, such as errors over words. Only whole scenes are independent.

        It is the ratio estimator of Cochran, "Sampling Techniques", 1977, chapter 6.
        """
        counts, sizes = np.asarray(counts, float), np.asarray(sizes, float)
        ratio = counts.sum() / sizes.sum()
        return cls.of(ratio + (counts - ratio * sizes) / sizes.mean())

    def plus_minus(self, form: str = ".1f") -> str:
        spread = f" ± {self.high - self.mean:{form}}" if self.n > 1 else ""
        return f"{self.mean:{form}}{spread}" if self.n else ""

    def __str__(self) -> str:
        ends = f" [{self.low:+.2f}, {self.high:+.2f}]" if self.n > 1 else ""
        return f"{self.mean:+.2f}{ends}" if self.n else ""


class Bold(str):
    pass


def markdown(header: Sequence[object], rows: Iterable[Sequence[object]]) -> str:
    def cell(value: object) -> str:
        # Entities are the one escape that every dialect of Markdown honours.
        text = re.sub(r"[\\`*|<>&{}$~]|\](?=[(\[])|\b_|_\b", _entity, printable(str(value)))
        return f"**{text}**" if isinstance(value, Bold) else text

    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(cell, line)) + " |" for line in lines)


def _entity(match: re.Match[str]) -> str:
    return f"&#{ord(match[0])};"


def _latex(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def line(cells: Sequence[str]) -> str:
        signed = [cells[0], *(re.sub(r"^-", "−", cell) for cell in cells[1:])]
        escaped = (printable(cell).translate(str.maketrans(LATEX)) for cell in signed)
        return " & ".join(escaped) + r" \\"

    start = rf"\begin{{tabular}}{{l{'r' * (len(header) - 1)}}}"
    body = r"\toprule", line(header), r"\midrule", *map(line, rows), r"\bottomrule"
    return "\n".join([start, *body, r"\end{tabular}"])
