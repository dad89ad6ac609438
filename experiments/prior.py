"""What the minimum-volume prior adds to ILRMA in rooms of random size, as a table and a figure."""

import argparse
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import product
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from matplotlib.figure import Figure
from scipy.stats import entropy

import jaxbss
from experiments.intervals import Interval
from experiments.markdown import table
from experiments.rooms import SAMPLE_RATE, SimulatedRoom, pair, play
from experiments.speech import Speaker, draw_clips, read_speakers

METHODS: dict[str, Callable[..., jaxbss.Algorithm]] = {
    "ILRMA": jaxbss.ilrma,
    "m-ILRMA, fixed weight": partial(jaxbss.m_ilrma, gamma=0.02),
    "m-ILRMA": jaxbss.m_ilrma,
}
BASES = (2, 5, 10, 30)

Images = Float[np.ndarray, "sources channels samples"]


def random_scene(speakers: Sequence[Speaker], seconds: float, seed: int, number: int) -> Images:
    """Two talkers 1 to 2 m away, 30° apart or more, and up to 5 dB apart."""
    rng = np.random.default_rng([seed, number])
    clips = draw_clips(speakers, list(rng.choice(["f", "m"], 2)), rng)
    dry = np.concatenate([clip.read(round(seconds * SAMPLE_RATE)) for clip in clips])
    slack = np.sort(rng.uniform(0, 120, 2))
    room = SimulatedRoom(
        t60=rng.uniform(0.16, 0.45),
        mics=pair(rng.uniform(0.03, 0.2)),
        degrees=tuple(rng.permutation(slack - (75, 45))),
        distance=rng.uniform(1, 2),
        size=tuple(rng.uniform([5, 4.6, 2.5], [8, 7, 3.2])),
    )
    images = play(dry, room.responses())
    images[1] *= 10 ** (rng.uniform(-5, 5) / 20)
    return images


@partial(jax.jit, static_argnames=("n_fft", "n_iter"))
def separated(
    algo: jaxbss.Algorithm, x: Array, seed: int, n_fft: int, n_iter: int
) -> tuple[Float[Array, "sources samples"], Float[Array, "sources bins bases"]]:
    X = jaxbss.stft(x, n_fft, n_fft // 2)
    state = jaxbss.run(algo, algo.init(X, jax.random.key(seed)), X, n_iter)
    y = jaxbss.istft(algo.images(state, X, [0])[:, 0], n_fft, n_fft // 2, length=x.shape[1])
    basis, activation = algo.factors(state)
    return y, basis * activation.mean(-1)[:, None]


def scores_of(images: Images, seed: int, n_fft: int, n_iter: int, start: str) -> Iterator[tuple]:
    """Each method's SDR improvement and rank at each number of bases, from the same factors."""
    x = images.sum(0)
    for count in BASES:
        algos = (recipe(n_basis=count, start=start) for recipe in METHODS.values())
        outputs, bases = zip(
            *(separated(one, x, seed, n_fft, n_iter) for one in algos), strict=True
        )
        mixture, *sdrs = np.asarray(_sdr(images[:, 0], np.stack([x[[0, 0]], *outputs])))
        for name, sdr, basis in zip(METHODS, sdrs, bases, strict=True):
            yield name, count, sdr - mixture, effective_rank(np.float64(basis)).mean()


def effective_rank(basis: Float[np.ndarray, "sources bins bases"]) -> Float[np.ndarray, " sources"]:
    """Of the bases' shares in each bin (Roy and Vetterli, "The effective rank", EUSIPCO 2007)."""
    values = np.linalg.svd(basis / basis.sum(-1, keepdims=True), compute_uv=False)
    return np.exp(entropy(values, axis=-1))


@jax.jit
@partial(jax.vmap, in_axes=(None, 0))
def _sdr(references: Array, estimates: Array) -> Float[Array, ""]:
    return jaxbss.metrics.bss_eval(references, estimates).sdr.mean()


def summary(scores: pd.DataFrame) -> str:
    """The mean gains and m-ILRMA's leads, with 95% intervals, for each number of bases."""
    gains, rivals = scores.pivot_table("gain", ["bases", "scene"], "method"), list(METHODS)[:-1]

    def row(count: int, own: pd.DataFrame) -> list[object]:
        columns = [*(own[name] for name in METHODS), *(own["m-ILRMA"] - own[r] for r in rivals)]
        return [count, *(Interval.of(one).plus_minus() for one in columns)]

    header = ["bases", *METHODS, *(f"m-ILRMA's lead over {name}" for name in rivals)]
    return table(header, [row(*group) for group in gains.groupby(level=0)])


def plot(scores: pd.DataFrame, path: Path) -> None:
    figure = Figure((8, 3.3), layout="constrained")
    # Scenes differ far more than methods do, so each is held against a run on the same scene.
    plain = scores[(scores.method == "ILRMA") & (scores.bases == BASES[0])].set_index("scene").gain
    scores = scores.assign(lead=scores.gain - scores.scene.map(plain))
    labels = {"rank": "effective rank of the bases", "lead": "SDR over ILRMA with 2 bases, dB"}
    for axes, (column, label) in zip(figure.subplots(1, 2), labels.items(), strict=True):
        for name, own in scores.groupby("method", sort=False):
            mean, low, high, _ = np.transpose(
                [Interval.of(x) for _, x in own.groupby("bases")[column]]
            )
            axes.plot(BASES, mean, "o-", markersize=3, label=name)
            axes.fill_between(BASES, low, high, alpha=0.15)
        axes.set(xscale="log", xlabel="bases for each source", ylabel=label)
        axes.set_xticks(BASES, map(str, BASES))
        axes.minorticks_off()
        axes.grid(alpha=0.25)
    figure.axes[0].legend(frameon=False)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.prior", description=__doc__)
    parser.add_argument("speech", type=Path, help="a folder of speech, as for experiments.paper")
    parser.add_argument(
        "--seeds", type=int, nargs="+", default=[0, 1, 2], help="100 was for tuning"
    )
    parser.add_argument("--scenes", type=int, default=20, help="for each seed")
    parser.add_argument("--seconds", type=float, default=8.0)
    parser.add_argument("--n-fft", type=int, default=1024)
    parser.add_argument("--iterations", type=int, default=100)
    parser.add_argument("--start", default="plain")
    parser.add_argument("--plot", type=Path, help="draw the ranks and gains into this PNG file")
    args = parser.parse_args()
    try:
        speakers = read_speakers(args.speech)
        rows = [
            (1000 * seed + number, *row)
            for seed, number in product(args.seeds, range(args.scenes))
            for row in scores_of(
                random_scene(speakers, args.seconds, seed, number),
                *(1000 * seed + number, args.n_fft, args.iterations, args.start),
            )
        ]
    except (ValueError, OSError) as error:
        parser.error(str(error))
    scores = pd.DataFrame(rows, columns=["scene", "method", "bases", "gain", "rank"])
    print(summary(scores))
    if args.plot:
        plot(scores, args.plot)


if __name__ == "__main__":
    main()
