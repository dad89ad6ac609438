"""The page of tables and plots, drawn from the CSV alone."""

import re
import shutil
from collections.abc import Collection, Iterator
from pathlib import Path

import pandas as pd

from experiments.paper import plots, tables
from experiments.paper.statistics import SCORE_NAMES, load
from jaxbss.io.formats import FileError

TITLES = {
    "anechoic": "1. Anechoic",
    "reverberant": "2. Reverberant",
    "sisec": "3. SiSEC",
    "measured": "4. Pairs of an 8-microphone line",
}
MARK = "<!-- The rest is written by python -m experiments.paper --publish -->"
PLOT = re.compile(r"(?<=\]\()\w+\.png(?=\))")
# A published page leaves the tables of SIR, and the versions, to the full report.
LEFT_OUT = re.compile(r"^(?:SIR improvement:\n\n|(?=\| experiment \|))(?:\|.*\n)+\n?", re.M)
HOW_TO_READ = (
    "Scores are in dB, averaged over the two sources. The paper's figures are in round brackets. "
    "Square brackets hold the 95% interval of a difference, paired by mixture."
)
VERDICTS = (
    "A claim holds if every interval is on its side of zero and reaches the size claimed. It holds "
    "in part if at least one is on its side. If none is, the claim is not settled as long as every "
    "interval reaches the size claimed, and otherwise it does not hold. For a claim of comparable "
    "scores, 1 dB below takes the place of zero. The best rival is the paper's baseline with the "
    "highest mean."
)


def write_report(scores_file: Path, fingerprints: Collection[str] = ()) -> Path:
    """Write report.md and its plots beside the CSV, from `fingerprints` or the latest options."""
    page = scores_file.with_name("report.md")
    blocks = _blocks(load(scores_file, fingerprints), page.parent)
    page.write_text("\n\n".join(blocks) + "\n", encoding="utf-8")
    return page


def publish(report: Path, page: Path) -> None:
    """Put the report in place of what follows `MARK` on a page, and its plots in plots/."""
    kept, mark, _ = page.read_text(encoding="utf-8").partition(MARK)
    if not mark:
        raise FileError(page, f"add this line where the report is to go: {MARK}")
    _title, body = report.read_text(encoding="utf-8").split("\n", 1)
    body = LEFT_OUT.sub("", body)
    (folder := page.with_name("plots")).mkdir(exist_ok=True)
    for name in PLOT.findall(body):
        shutil.copyfile(report.with_name(name), folder / name)
    page.write_text(f"{kept}{MARK}\n" + PLOT.sub(r"plots/\g<0>", body), encoding="utf-8")


def _blocks(scores: pd.DataFrame, folder: Path) -> Iterator[str]:
    yield from ("# The paper's experiments", HOW_TO_READ, tables.provenance(scores))
    yield from ("## The paper's claims", VERDICTS, tables.claims(scores))
    if len(compared := scores[scores.experiment.isin(TITLES)]):
        plots.overview(compared, folder / "overview.png")
        yield "![Mean SDR improvement of each method in each experiment](overview.png)"
    for experiment, title in TITLES.items():
        if len(own := scores[scores.experiment == experiment]):
            yield f"## {title}"
            for score, name in SCORE_NAMES.items():
                yield from (f"{name}:", tables.means(own, experiment, score))
            if experiment == "reverberant":
                plots.reverberation(own, folder / "reverberant.png")
                yield "![SDR and SIR improvement against T60](reverberant.png)"
    if len(own := scores[scores.experiment == "diagnostics"]):
        yield from ("## 5. Diagnostics of the bases", tables.diagnostics(own))
    if len(own := scores[scores.experiment == "sweeps"]):
        yield from _sweeps(own, folder)


def _sweeps(scores: pd.DataFrame, folder: Path) -> Iterator[str]:
    setting = scores.setting.str.partition("=")
    scores = scores.assign(sweep=setting[0], value=setting[2].astype(float))
    yield from ("## 6. Sweeps", "SDR improvement:")
    for sweep, name in plots.SWEEP_AXES.items():
        if len(own := scores[scores.sweep == sweep]):
            yield tables.sweep(own, name)
    plots.sweeps(scores, folder / "sweeps.png")
    yield "![SDR improvement in each sweep, and the objective](sweeps.png)"
