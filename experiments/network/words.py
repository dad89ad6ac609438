"""Let Whisper choose among the weights of a training run, and settle how much MVDR is added back.

The scenes are new, but their voices and noises are the training's, so none of them is ever scored.
"""

import argparse
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
from jaxtyping import Float

from experiments.markdown import table
from experiments.network.scenes import recording
from experiments.synthesis.material import Material, read_folder, without_silences
from experiments.talkers import judges
from jaxbss import talkers
from jaxbss.io.formats import FileError
from jaxbss.talkers import postfilter
from jaxbss.talkers.network.bands import SAMPLE_RATE as RATE
from jaxbss.talkers.network.masks import Weights
from jaxbss.talkers.network.weights import load_weights

ADDED = (0.0, 0.1, 0.2, 0.4)


class Case(NamedTuple):
    mixture: Float[np.ndarray, "channels samples"]
    images: Float[np.ndarray, "talkers channels samples"]
    roster: talkers.Roster  # one for all the weights, so that only their tracks differ
    texts: list[str]  # model-labelled: what Whisper hears in each talker alone

    def tracks(self, weights: Weights) -> list[judges.Track]:
        signals = talkers.extract(self.mixture, self.roster, weights=weights).signals
        return judges.matched(self.images, self.mixture, signals)


def cases(material: Material, weights: Weights, count: int) -> Iterator[Case]:
    """One talker or several at once, 0 to 10 dB above the noise."""
    for index in range(count):
        rng, kind = np.random.default_rng([0, 5, index]), ("alone", "at once")[index % 2]
        _, x, images, _ = recording(material, kind, lambda rng: rng.uniform(0, 10), rng)
        texts = [judges.transcript(one.target, RATE) for one in judges.best_microphones(images, x)]
        yield Case(x, images, talkers.count(x, len(images), weights=weights), texts)


def surprises(case: Case, weights: Weights) -> tuple[float, int, float]:
    """Whisper's loss, its tokens, and the mean SDR."""
    tracks = case.tracks(weights)
    pairs = zip(tracks, case.texts, strict=True)
    losses = np.concatenate([judges.surprise(one.signal, RATE, text) for one, text in pairs])
    return losses.sum(), len(losses), np.mean([one.sdr for one in tracks])


def errors(case: Case, weights: Weights) -> list[tuple[int, int, float]]:
    """The word errors, the words and the mean SDR, at each of `ADDED`."""
    truths, found = [judges.words_of(text) for text in case.texts], []
    for added in ADDED:
        with mock.patch.object(postfilter, "USUALLY_ADDED", added):
            tracks = case.tracks(weights)
        heard = (judges.words(one.signal, RATE) for one in tracks)
        wrong = sum(map(judges.word_errors, truths, heard))
        found.append((wrong, sum(map(len, truths)), np.mean([one.sdr for one in tracks])))
    return found


def compared(
    names: Sequence, scores: Float[np.ndarray, "cases choices 3"], what: str
) -> tuple[str, int]:
    """A table, and the first choice that is within one standard error of the best."""
    costs, sizes, sdrs = np.moveaxis(scores, -1, 0)
    means = costs.sum(0) / sizes.sum(0)
    behind = (costs - costs[:, means.argmin(), None]) / sizes.mean()
    error = behind.std(0, ddof=1) / np.sqrt(len(behind))
    rows = [
        (name, f"{mean:.3f}", f"{lag:.3f} ± {1.96 * spread:.3f}", f"{sdr:.2f}")
        for name, mean, lag, spread, sdr in zip(
            names, means, behind.mean(0), error, sdrs.mean(0), strict=True
        )
    ]
    header = ["", what, "behind the best, with its 95% interval", "SDR, dB"]
    return table(header, rows), int((behind.mean(0) <= error).argmax())


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m experiments.network.words", description=__doc__
    )
    parser.add_argument("speech", type=Path, help="a folder of the training's speech, in English")
    parser.add_argument("--noise", type=Path, required=True, help="the training's noises")
    parser.add_argument("--weights", type=Path, nargs="+", required=True, help="the latest first")
    parser.add_argument("--scenes", type=int, default=36)
    args = parser.parse_args(arguments)
    if args.scenes < 2:
        parser.error("--scenes must be 2 or more")
    try:
        candidates = [load_weights(path) for path in args.weights]
        voices = [*map(without_silences, read_folder(args.speech))]
        made = list(cases(Material([voices], read_folder(args.noise)), candidates[0], args.scenes))
    except (FileError, OSError, ValueError) as error:
        parser.exit(1, f"{error}\n")
    best = 0
    if len(candidates) > 1:
        scores = np.array([[surprises(case, weights) for weights in candidates] for case in made])
        text, best = compared(args.weights, scores, "Whisper's loss for each token")
        print(text, f"Choose {args.weights[best]}.", sep="\n\n", end="\n\n", flush=True)
    scores = np.array([errors(case, candidates[best]) for case in made])
    text, least = compared(ADDED, scores, "word errors")
    print(text, f"Set USUALLY_ADDED to {ADDED[least]}.", sep="\n\n")


if __name__ == "__main__":
    main()
