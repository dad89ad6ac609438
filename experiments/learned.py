"""Train a small network as the source model, through the unrolled iterations, on an SDR loss."""

import argparse
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PRNGKeyArray

import jaxbss
from experiments.intervals import Interval
from experiments.quality.scenes import RATE, random_room, talkers
from experiments.rooms import play

OPTIONS = {"n_fft": 2048, "hop_length": 1024, "n_iter": 15}
BANDS, WIDTH = 24, 48
BATCH, TRAINING_SECONDS, TEST_SECONDS = 4, 4, 8


class BandNetwork(eqx.Module, jaxbss.SourceModel):
    """Corrects the time-varying Gaussian model in each band, from a source's band powers."""

    layers: tuple[eqx.nn.Conv1d, eqx.nn.Conv1d]

    def __init__(self, key: PRNGKeyArray) -> None:
        first, second = jax.random.split(key)
        self.layers = (
            eqx.nn.Conv1d(BANDS, WIDTH, 3, padding=1, key=first),
            jax.tree.map(lambda w: 0.1 * w, eqx.nn.Conv1d(WIDTH, BANDS, 1, key=second)),
        )

    def variances(self, state: None, observed: jaxbss.Observation) -> Array:
        place = np.sqrt(np.linspace(0, 1, len(observed.support.bins), dtype=np.float32))
        spread = np.maximum(1 - abs(place[:, None] * (BANDS - 1) - np.arange(BANDS)[None]), 0)
        pool = (spread / spread.sum(0, keepdims=True)).T

        def variance(power: Array, frame_power: Array) -> Array:
            level = frame_power[None] + 1e-6
            features = jnp.log(pool @ power / level + 1e-3)
            correction = self.layers[1](jax.nn.gelu(self.layers[0](features)))
            return spread @ (level * jnp.exp(4 * jnp.tanh(correction / 4)))

        return jax.vmap(variance)(observed.power, observed.frame_power)


def sdr(method: jaxbss.Algorithm, images: Float[Array, "sources channels samples"]) -> Array:
    estimates = jaxbss.separate(images.sum(0), RATE, method=method, ref_mic=0, **OPTIONS)
    return jaxbss.metrics.si_sdr(images[:, 0], estimates).mean()


def train(network: BandNetwork, data: Path, n_steps: int) -> BandNetwork:
    schedule = optax.cosine_decay_schedule(5e-3, n_steps)
    optimiser = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(schedule))

    @jax.jit
    def step(network: BandNetwork, state: optax.OptState, batch: Array) -> tuple:
        def loss(network: BandNetwork) -> Array:
            return -jaxbss.map_mixtures(
                lambda one: sdr(jaxbss.demixing(network), one), batch
            ).mean()

        updates, state = optimiser.update(jax.grad(loss)(network), state)
        return optax.apply_updates(network, updates), state

    rng, state = np.random.default_rng(0), optimiser.init(network)
    rooms = [random_room(2, 2, rng) for _ in range(40)]
    for _ in range(n_steps):
        chosen = rng.choice(len(rooms), BATCH)
        batch = [play(talkers(data, "tuning", 2, TRAINING_SECONDS, rng), rooms[i]) for i in chosen]
        network, state = step(network, state, np.stack(batch))
    return network


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.learned", description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of experiments.quality")
    parser.add_argument("--steps", type=int, default=120)
    args = parser.parse_args()
    untrained = BandNetwork(jax.random.key(0))
    methods = {
        "Laplace AuxIVA": jaxbss.auxiva(),
        "untrained network": jaxbss.demixing(untrained),
        "trained network": jaxbss.demixing(train(untrained, args.data, args.steps)),
    }
    rng = np.random.default_rng(1)
    unseen = [
        play(talkers(args.data, "held-out", 2, TEST_SECONDS, rng), random_room(2, 2, rng))
        for _ in range(30)
    ]
    for name, method in methods.items():
        gains = [
            jaxbss.metrics.bss_eval_improvement(
                images[:, 0],
                jaxbss.separate(images.sum(0), RATE, method=method, ref_mic=0, **OPTIONS),
                images.sum(0)[0],
            ).sdr.mean()
            for images in unseen
        ]
        print(f"{name}: {Interval.of(np.array(gains)).plus_minus()} dB on {len(unseen)} scenes")


if __name__ == "__main__":
    main()
