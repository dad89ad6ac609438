"""How often a track gets the right name, and how often that of someone who is absent.

Give talkers whom neither the voice model nor the naming was fitted on.
"""

import argparse
import itertools
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from numpy.random import Generator

from experiments.intervals import Interval
from experiments.keeping import digest
from experiments.markdown import table
from experiments.synthesis.material import Material, read_folder, without_silences
from experiments.voice import trials
from experiments.voice.trials import RATE, RATES, SAMPLES, Case, Heard, Trial
from jaxbss.io.formats import FileError
from jaxbss.talkers import naming
from jaxbss.talkers.voice.embedding import load_voice_weights

COSINE = 0.45  # the threshold to compare with: it suits one voice
DRAWS = 4  # of each list
PEOPLE = 24  # a folder with fewer has more rounds of conversations
RULES: list[Callable[[np.ndarray], list[tuple[int, int]]]] = [
    lambda evidence: naming.identified(evidence @ naming.DECISION.weights),
    lambda evidence: naming.matches(evidence[..., 0], COSINE),
]


def tally(trial: Trial, counted: np.ndarray) -> list[int]:
    """The tracks and the talkers with a sample; then each rule's false names and right ones."""
    if not trial.voices:
        return [0] * 6
    evidence, is_same = trial.evidence, trial.same("person") & counted
    is_absent = [one.person not in trial.tracks[0].party for one in trial.voices]
    counts = [counted.sum(), is_same.any(1).sum()]
    for pairs in (rule(evidence) for rule in RULES):
        counts += [sum(is_absent[v] and counted[t] for v, t in pairs)]
        counts += [sum(is_same[pair] for pair in pairs)]
    return counts


def row(
    known: Sequence[Case],
    count: int,
    rng: Generator,
    kinds: Sequence[str] = SAMPLES,
    rate: int = RATE,
    is_alike: bool = False,
    counts: Callable[[Case, Heard], bool] = lambda case, track: True,
) -> list[str]:
    """With `count` absent voices: alone, with everyone's who is there, and with all but one's."""
    pools = [trials.samples_from(known, kind, rate) for kind in kinds]
    tallies = np.zeros((len(known), 3, 6))
    for (k, case), pool, _ in itertools.product(enumerate(known), pools, range(DRAWS)):
        tracks = case.heard["track", rate]
        if not (counted := np.array([counts(case, one) for one in tracks])).any():
            continue
        absent = trials.strangers(tracks, pool, rng)
        absent = (trials.alike(tracks, absent) if is_alike else absent)[:count]
        there, guest = trials.present(tracks, pool, rng), tracks[rng.integers(len(tracks))].person
        hosts = [one for one in there if one.person != guest]
        is_guest = counted & [one.person == guest for one in tracks]
        lists = (absent, counted), (there + absent, counted), (hosts + absent, is_guest)
        tallies[k] += [tally(Trial(voices, tracks), which) for voices, which in lists]
    alone, mixed, guests = tallies[tallies[:, 1, 0] > 0].transpose(1, 2, 0)
    shares = [
        share
        for at in (2, 4)
        for share in (alone[[at, 0]], mixed[[at, 0]], guests[[at, 0]], mixed[[at + 1, 1]])
    ]
    return [
        Interval.of_ratio(100 * part, whole).plus_minus() if whole.any() else ""
        for part, whole in shares
    ]


def report(known: Sequence[Case], seed: int) -> str:
    rng = np.random.default_rng(seed)
    conditions: dict[str, dict] = {
        **{f"{kind} samples": {"kinds": [kind]} for kind in SAMPLES},
        "studio, close samples": {
            "kinds": ["close"],
            "counts": lambda case, _: case.kind == "studio",
        },
        "one microphone in a room": {"counts": lambda case, _: case.kind == "mono"},
        "tracks under 4 s": {"counts": lambda _, track: track.seconds < 4},
        "the most alike half": {"is_alike": True},
        "all at 8 kHz": {"rate": RATES[1]},
    }
    rows = [["all", str(count), *row(known, count, rng)] for count in (0, 1, 5, 20, 120)]
    for (name, options), count in itertools.product(conditions.items(), (1, 20, 120)):
        rows.append([name, str(count), *row(known, count, rng, **options)])
    shares = ["false, alone", "false, mixed", "false, one unknown", "right, mixed"]
    header = [
        "trials",
        "absent",
        *(f"% {one}" for one in shares),
        *(f"cosine: {one}" for one in shares),
    ]
    n_tracks = len(trials.samples_from(known, "track", RATE))
    return f"{table(header, rows)}\n\n{len(known)} conversations, with {n_tracks} tracks."


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.voice.names", description=__doc__)
    parser.add_argument("speech", type=Path, nargs="+", help="folders with a file for each talker")
    parser.add_argument("--noise", type=Path, required=True, help="a folder of noises")
    parser.add_argument("--out", type=Path, default=Path("results/names"))
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args(arguments)
    folder, known = args.out / f"seed-{args.seed}-{digest(load_voice_weights())}", []
    try:
        noises = read_folder(args.noise)
        for k, path in enumerate(args.speech):
            talkers = [without_silences(x) for x in read_folder(path)]
            rounds = [(1.0, 0), (1.0, 1)] * -(-PEOPLE // len(talkers))
            known += trials.cases(
                folder, f"scored-{k}", Material([talkers], noises), rounds, args.seed
            )
    except (FileError, OSError, ValueError) as error:
        parser.exit(1, f"{error}\n")
    print(report(known, args.seed))


if __name__ == "__main__":
    main()
