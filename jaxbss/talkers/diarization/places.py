"""The places that speech comes from in one window: too many are proposed, and then joined."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float

from jaxbss.kernels.numerics import averaged, share, tiny, unit
from jaxbss.talkers.diarization import signatures
from jaxbss.talkers.diarization.record import Record
from jaxbss.talkers.mixture import CLASSES, FRAMES, Mixture, PerFrame, Points, improved, started

SEGMENT = 4  # frames: a syllable, which mostly has one talker even where all talk at once
PROPOSAL_BINS = slice(6, 256)
FIRST_STEPS, STEPS_PER_JOIN = 5, 2


class Places(NamedTuple):
    points: Points
    mixture: Mixture
    is_on: Bool[np.ndarray, " classes"]

    @classmethod
    def proposed(cls, points: Points) -> Self:
        mixture = started(points, _proposals(points))
        # Only the covariances are trusted: every frame is open to all.
        mixture = mixture._replace(activity=np.zeros((CLASSES, FRAMES), np.float32))
        is_on = np.arange(CLASSES) < (CLASSES if points.products.shape[1] > 1 else 1)
        return cls(points, mixture, is_on)._improved(FIRST_STEPS)

    def joined(self, kept: int, other: int) -> Self:
        covariances, counts, activity = map(np.array, self.mixture[:3])
        counts[kept] += counts[other]
        part = counts[other] / (counts[kept] + tiny(counts))
        covariances[kept] += part * (covariances[other] - covariances[kept])
        activity[kept] += activity[other]
        mixture = Mixture(covariances, counts, activity, self.mixture.posteriors)
        is_on = self.is_on & (np.arange(CLASSES) != other)
        return type(self)(self.points, mixture, is_on)._improved(STEPS_PER_JOIN)

    def pairs(self) -> tuple[np.ndarray, Float[np.ndarray, "pairs cues"]]:
        """Each pair of places, the more active first, and the cues to whether they are one's."""
        covariances, counts, activity = (np.asarray(part)[:CLASSES] for part in self.mixture[:3])
        sums = covariances.reshape(CLASSES, -1, counts.shape[1]) * counts[:, None]
        own = signatures.signatures_of(sums, counts)
        products, amount = signatures.products(own, own), activity.sum(1) + 1e-3
        order = [k for k in np.argsort(-amount) if self.is_on[k]]
        a, b = pairs = np.array(order)[np.array(np.triu_indices(len(order), 1))]
        sizes = products[np.arange(CLASSES), np.arange(CLASSES)]
        lead = (activity * share(averaged(activity, 3))).sum(1) / amount
        strength = sizes.reshape(CLASSES, 2, -1).sum(2) / amount[:, None]
        alone = np.column_stack([np.log(amount), amount / amount.sum(), lead, np.sqrt(strength)])
        courses = [unit(averaged(activity, width)) for width in (1, 7, 31)]
        pooled = (
            part.reshape(len(a), 2, -1).sum(2) for part in (products[a, b], sizes[a], sizes[b])
        )
        cues = [
            signatures.cosines(products[a, b], sizes[a], sizes[b]),
            signatures.cosines(*pooled),
            *((course[a] * course[b]).sum(1) for course in courses),
            # A reflection follows its talker, and never leads.
            *((np.roll(courses[0][a], lag, 1) * courses[0][b]).sum(1) for lag in (-2, 2)),
            alone[a],
            alone[b],
            np.tile([len(order), np.log(covariances.shape[1])], (len(a), 1)),
        ]
        return pairs.T, np.column_stack(cues)

    def _improved(self, n_iter: int) -> Self:
        allowed = np.repeat(self.is_on[:, None], FRAMES, 1)
        return self._replace(mixture=improved(self.points, self.mixture, allowed, np.int32(n_iter)))


def places_in(points: Points, record: Record) -> Places:
    """A talker may keep two places, which a later stage can join; two must not share one."""
    places = Places.proposed(points)
    while places.is_on.sum() > 1:
        pairs, cues = places.pairs()
        odds = record.same_place(cues)
        if odds.max() < record.join_places:
            break
        places = places.joined(*pairs[odds.argmax()])
    return places


def _proposals(points: Points) -> PerFrame:
    """Short segments, each as like as can be to the speech that those before it do not resemble."""
    weight, products = (np.asarray(one)[PROPOSAL_BINS] for one in (points.weight, points.by_frame))
    weight, size = weight.reshape(len(weight), -1, 1, SEGMENT), points.products.shape[1]
    sums = (weight @ products.reshape(len(weight), -1, SEGMENT, size**2))[:, :, 0]
    counts = weight.sum(3)
    sums -= counts * np.eye(size, dtype=sums.dtype).ravel() / size
    patterns = unit((sums / np.sqrt(counts + 0.5)).swapaxes(0, 1).reshape(sums.shape[1], -1))
    alike = (patterns @ patterns.T).clip(0)
    np.fill_diagonal(alike, 0)
    np.fill_diagonal(alike, alike.max(1))
    speech = counts.mean((0, 2))
    speech = np.minimum(1, speech / (0.5 * np.quantile(speech, 0.9) + tiny(speech)))
    covered, chosen = np.zeros_like(speech), np.empty((CLASSES, len(speech)), speech.dtype)
    for row in chosen:
        row[:] = alike[((alike - covered).clip(0) ** 2 @ speech * speech).argmax()]
        covered = np.maximum(covered, row)
    odds = ((chosen + 1e-3) / (covered + 1e-3)) ** 6
    return (share(odds) * covered / (covered.max() + tiny(covered))).repeat(SEGMENT, 1)
