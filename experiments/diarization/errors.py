"""The diarization error rate (DER) on unseen talkers, beside Resemblyzer with clustering."""

import argparse
import warnings
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy.cluster.hierarchy import fcluster, linkage

import jaxbss
from experiments.diarization.scenes import Material, scene
from experiments.intervals import Interval
from experiments.markdown import table
from experiments.rooms import SAMPLE_RATE as RATE
from experiments.synthesis.material import read_folder
from experiments.talkers import judges
from experiments.voice.errors import at_its_level, resemblyzer
from jaxbss.signal.windows import runs

KINDS = ("table", "bench", "restless", "close", "mono")
STEP = 0.01  # seconds

Speaking = Bool[np.ndarray, "talkers steps"]
Segments = Iterable[tuple[int, float, float]]


def segments_of(speaking: Speaking) -> Segments:
    return [(k, a * STEP, b * STEP) for k, row in enumerate(speaking) for a, b in runs(row)]


def error_rate(truth: Speaking, found: Segments) -> float:
    """By pyannote.metrics, with no collar, and with overlaps scored."""
    from pyannote.core import Annotation, Segment, Timeline
    from pyannote.metrics.diarization import DiarizationErrorRate

    def annotation(segments: Segments) -> Annotation:
        labelled = Annotation()
        for talker, start, end in segments:
            labelled[Segment(start, end), talker] = str(talker)
        return labelled

    whole = Timeline([Segment(0, truth.shape[1] * STEP)])
    return DiarizationErrorRate()(annotation(segments_of(truth)), annotation(found), uem=whole)


def clustered(x: Float[np.ndarray, " samples"], truth: Speaking) -> Segments:
    """Ward's clustering of Resemblyzer's windows. It is told the count, and when anyone speaks."""
    _, vectors, spans = resemblyzer().embed_utterance(at_its_level(x), return_partials=True, rate=4)
    middles = np.array([(span.start + span.stop) / (2 * RATE * STEP) for span in spans], int)
    speech = truth.any(0)
    is_speech = speech[middles.clip(max=len(speech) - 1)]
    labels = fcluster(linkage(vectors[is_speech], "ward"), len(truth), "maxclust")
    borders = (middles[is_speech][1:] + middles[is_speech][:-1]) / 2
    nearest = labels[np.searchsorted(borders, np.arange(len(speech)))]
    return segments_of((nearest == np.unique(labels)[:, None]) & speech)


def figures(images: np.ndarray, x: np.ndarray, truth: Speaking) -> dict[str, float]:
    """The peer gets whichever of the first four channels it does best on."""
    with warnings.catch_warnings(action="ignore", category=jaxbss.SeparationWarning):
        found = jaxbss.find_talkers(x, RATE)
    pairs = judges.matched(images, x, found.signals), judges.best_microphones(images, x)
    return {
        "count right": len(found.signals) == len(truth),
        "dB gained": np.mean([a.sdr - b.sdr for a, b in zip(*pairs, strict=True)]),
        "DER": error_rate(truth, found.segments),
        "Resemblyzer's DER": min(error_rate(truth, clustered(row, truth)) for row in x[:4]),
    }


def summary(scores: dict[str, pd.DataFrame]) -> str:
    """A row for each kind of scene, and one for all of them."""

    def cells(rows: pd.DataFrame) -> list[object]:
        ours, theirs = rows["DER"], rows["Resemblyzer's DER"]
        rates = (Interval.of(one).plus_minus(".1%") for one in (ours, theirs, ours - theirs))
        gain = Interval.of(rows["dB gained"]).plus_minus()
        return [len(rows), int(rows["count right"].sum()), gain, *rates]

    header = ["kind", "scenes", "count right", "dB gained", "DER", "Resemblyzer's", "difference"]
    scores = scores | {"all": pd.concat(scores.values())}
    return table(header, [(kind, *cells(rows)) for kind, rows in scores.items()])


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m experiments.diarization.errors", description=__doc__
    )
    parser.add_argument(
        "speech", type=Path, help="a folder with a minute of each of 10 talkers or more"
    )
    parser.add_argument("noise", type=Path, help="a folder of noises")
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument("--scenes", type=int, default=24, help="of each kind")
    parser.add_argument("--seed", type=int, default=100)
    args = parser.parse_args()
    material, scores = Material([read_folder(args.speech)], read_folder(args.noise)), {}
    for kind in args.kinds:
        scenes = (scene(material, args.seed, index, kind) for index in range(args.scenes))
        scores[kind] = pd.DataFrame([figures(*one[1:]) for one in scenes], dtype=float)
    print(summary(scores))


if __name__ == "__main__":
    main()
