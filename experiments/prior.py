"""What the minimum-volume prior adds to ILRMA in rooms of random size, as a Markdown table."""

import argparse
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

import jaxbss
from experiments.markdown import table
from experiments.rooms import SAMPLE_RATE, SimulatedRoom, pair, play
from experiments.speech import Speaker, draw_clips, read_speakers

METHODS = {
    "ILRMA": partial(jaxbss.ilrma, n_basis=10),
    "ILRMA, K = 2": partial(jaxbss.ilrma, n_basis=2),
    "m-ILRMA, fixed weight": partial(jaxbss.m_ilrma, n_basis=10, gamma=0.02),
    "m-ILRMA": partial(jaxbss.m_ilrma, n_basis=10),
}
RIVALS = list(METHODS)[:3]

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
def separated(algo: jaxbss.Algorithm, x: Array, seed: int, n_fft: int, n_iter: int) -> Array:
    X = jaxbss.stft(x, n_fft, n_fft // 2)
    state = jaxbss.run(algo, algo.init(X, jax.random.key(seed)), X, n_iter)
    return jaxbss.istft(algo.images(state, X, [0])[:, 0], n_fft, n_fft // 2, length=x.shape[1])


def gains(images: Images, seed: int, n_fft: int, n_iter: int, start: str) -> dict[str, float]:
    """Each method's SDR improvement, from the same random factors."""
    x = images.sum(0)
    outputs = {
        name: separated(f(start=start), x, seed, n_fft, n_iter) for name, f in METHODS.items()
    }
    mixture, *scores = np.asarray(_sdr(images[:, 0], np.stack([x[[0, 0]], *outputs.values()])))
    return {name: float(score - mixture) for name, score in zip(outputs, scores, strict=True)}


@jax.jit
@partial(jax.vmap, in_axes=(None, 0))
def _sdr(references: Array, estimates: Array) -> Float[Array, ""]:
    return jaxbss.metrics.bss_eval(references, estimates).sdr.mean()


def summary(scores: pd.DataFrame) -> str:
    """Mean scores and m-ILRMA's lead, with its standard error, for each label and over all."""

    def row(label: object, group: pd.DataFrame) -> list[object]:
        leads = (group["m-ILRMA"] - group[rival] for rival in RIVALS)
        cells = (f"{lead.mean():+.2f} ± {lead.sem():.2f}" for lead in leads)
        return [label, len(group), *(f"{mean:.2f}" for mean in group.mean()), *cells]

    rows = [row(*group) for group in [*scores.groupby(level=0, sort=False), ("all", scores)]]
    return table(["seed", "scenes", *METHODS, *(f"lead over {name}" for name in RIVALS)], rows)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.prior", description=__doc__)
    parser.add_argument("speech", type=Path, help="a folder of speech, as for experiments.paper")
    parser.add_argument(
        "--seeds", type=int, nargs="+", default=[0, 1, 2], help="100 was for tuning"
    )
    parser.add_argument("--scenes", type=int, default=60, help="for each seed")
    parser.add_argument("--seconds", type=float, default=8.0)
    parser.add_argument("--n-fft", type=int, default=1024)
    parser.add_argument("--iterations", type=int, default=100)
    parser.add_argument("--start", default="plain")
    args = parser.parse_args()
    try:
        speakers = read_speakers(args.speech)
        scores = {
            (seed, number): gains(
                random_scene(speakers, args.seconds, seed, number),
                *(1000 * seed + number, args.n_fft, args.iterations, args.start),
            )
            for seed in args.seeds
            for number in range(args.scenes)
        }
    except (ValueError, OSError) as error:
        parser.error(str(error))
    print(summary(pd.DataFrame(scores).T))


if __name__ == "__main__":
    main()
