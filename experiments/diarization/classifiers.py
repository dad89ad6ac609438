"""Fitting a classifier to labelled cases."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import Float

from jaxbss.talkers.diarization.record import Classifier

# On scenes that they had not seen, narrower, more shaken or more decayed classifiers did no better.
WIDTH, JITTER, DECAY = 48, 0.1, 0.3
BATCH = 512
MEMBERS = 4  # of a committee: each adds 100 kB to the record


class Cases(NamedTuple):
    cues: Float[np.ndarray, "cases cues"]
    labels: Float[np.ndarray, " cases"]  # 0 or 1
    weights: Float[np.ndarray, " cases"]

    def scaled(self, factor: float) -> "Cases":
        return self._replace(weights=self.weights * factor)


def pooled(parts: Sequence[Cases]) -> Cases:
    return Cases(*(np.concatenate(part, dtype=np.float32) for part in zip(*parts, strict=True)))


def of_one_scene(parts: Sequence[Cases]) -> list[Cases]:
    """A scene's cases are much alike, so its weight grows only as the root of their number."""
    total = sum(part.weights.sum() for part in parts)
    return [part.scaled(total**-0.5) for part in parts if total > 0]


def committee(cases: Cases, n_steps: int, towers: Sequence[slice] = (slice(None),)) -> Classifier:
    """The mean of classifiers from several starts, as one. A single one's close calls are chance.

    See Hansen and Salamon, "Neural network ensembles", IEEE TPAMI 1990.
    """
    members = [fitted(cases, n_steps, towers, seed) for seed in range(MEMBERS)]
    *_, hidden, hidden_bias, output, output_bias = zip(*members, strict=True)
    wide = np.hstack(hidden), np.hstack(hidden_bias), np.hstack(output) / MEMBERS
    return Classifier(*members[0][:2], *wide, np.mean(output_bias))


def fitted(
    cases: Cases, n_steps: int, towers: Sequence[slice] = (slice(None),), seed: int = 0
) -> Classifier:
    """The sum of small perceptrons, which each see one slice of the cues.

    The cues are shaken by `JITTER` deviations, since there are few scenes and fewer voices.
    """
    rng, chances = np.random.default_rng(seed), np.float64(cases.weights)
    mean = np.average(cases.cues, 0, cases.weights)
    deviation = np.sqrt(np.average((cases.cues - mean) ** 2, 0, cases.weights)) + 1e-3
    cues = np.arange(len(mean))
    sees = np.float32([np.isin(cues, cues[one]) for one in towers]).T.repeat(WIDTH, 1)
    hidden, output = rng.normal(0, 0.15, sees.shape) * sees, rng.normal(0, 0.15, sees.shape[1])
    first = jax.tree.map(np.float32, (hidden, 0 * output, output, 0.0))
    optimiser = optax.adamw(optax.cosine_decay_schedule(0.005, n_steps), weight_decay=DECAY)

    def loss(weights: Any, cues: Any, labels: Any) -> Any:
        classifier = Classifier(mean, deviation, sees * weights[0], *weights[1:])
        return optax.sigmoid_binary_cross_entropy(classifier(cues), labels).mean()

    def step(carry: Any, drawn: Any) -> tuple[Any, None]:
        (weights, state), (rows, key) = carry, drawn
        shake = JITTER * deviation[None] * jax.random.normal(key, (BATCH, len(mean)))
        gradient = jax.grad(loss)(weights, given.cues[rows] + shake, given.labels[rows])
        updates, state = optimiser.update(gradient, state, weights)
        return (optax.apply_updates(weights, updates), state), None

    given = jax.device_put(cases)
    rows = np.int32(rng.choice(len(chances), (n_steps, BATCH), p=chances / chances.sum()))
    drawn = rows, jax.random.split(jax.random.key(seed), n_steps)
    (weights, _), _ = jax.lax.scan(step, (first, optimiser.init(first)), drawn)
    return Classifier(mean, deviation, *jax.device_get(weights))
