"""The stage `separate`: beamformers and the network take turns, each from the other's result.

Where all talk at once, `auto` joins in, on the band below 4 kHz. Above that, voices seldom share a
point and the room dies away quickly, so filters that were fitted to their places do as well.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxbss.kernels.arrays import in_threads
from jaxbss.kernels.numerics import abs2, peak, tiny, unit
from jaxbss.options import Options
from jaxbss.separation import plan as planning
from jaxbss.separation.auto.procedure import crossover, lower_band, spectra_below
from jaxbss.separation.whole import in_stages
from jaxbss.signal.checks import require_waveform
from jaxbss.signal.frames import CANDIDATE_SECONDS, FRAME_SECONDS, TILE_FRAMES, exact_frame
from jaxbss.signal.transform import analyse, synthesise
from jaxbss.signal.windows import CrossFade, windows
from jaxbss.spatial.permutation import match
from jaxbss.talkers.beamforming import FIRST, MVDR, SECOND, Mics, Outputs, WienerFilter, beamformed
from jaxbss.talkers.gss import guided_separation
from jaxbss.talkers.network.bands import SAMPLE_RATE
from jaxbss.talkers.network.masks import Weights
from jaxbss.talkers.network.weights import WeightsLike, on_device
from jaxbss.talkers.options import TalkerOptions, require_speech_rate
from jaxbss.talkers.postfilter import PostFilter, guessed
from jaxbss.talkers.presence import (
    Samples,
    Signals,
    Sound,
    Turns,
    at_samples,
    listen,
    some_channels,
    vad_frames,
)
from jaxbss.talkers.recording import Waveform, as_floats, at_full_rate, dereverberated, unscreened
from jaxbss.talkers.roster import Roster, require_own
from jaxbss.talkers.turns import Excerpt, are_taken, floor_of, is_active, turns_of
from jaxbss.threads import one_blas_thread

QUIET, NOISY = 0.04, 0.12  # the share of the sound that is not speech
SILENT, AUDIBLE = -33.0, -26.0  # dB: the steady noise under the whole sound
SHORTEST_BLIND = vad_frames(2.5)
AT_ODDS, AT_ONE = 0.9, 0.97  # the cosine of two guesses of a talker
WEIGHT_IN_NOISE = 0.25  # more would cut whole bands of the voice
# Frames overlap by three quarters, so every second one says nearly as much. It also lets a
# stretch's own frames count double, which suits talkers who shift between turns.
STRIDE_IN_TURNS = 2
ITERATIONS_IN_TURNS = 10  # no later round mends the places, and those side by side part slowly
DOUBTED = 0.7  # mean presence in the talkers' turns: below it, the masks take out most of the words
CLEARER = 0.75  # of that doubt. Where noise is its cause, WPE leaves nearly all of it
DECIMATION = 2  # of the band that is separated blindly
RATE = SAMPLE_RATE // DECIMATION
LONGEST, JOINT = 32 * RATE, RATE // 4  # samples of a piece of it, which bound the memory


class Beamformed(NamedTuple):
    outputs: Outputs
    plain: Outputs | None  # in noise: each talker unharmed, with more of the noise
    heard: Samples  # the channels that the filters took, perhaps without their reverberation
    postfilter: PostFilter  # the one that suits this room


def separate(
    x: Waveform,
    roster: Roster,
    guesses: Float[ArrayLike, "talkers samples"] | None = None,
    sample_rate: float = SAMPLE_RATE,
    dry: bool = False,
    weights: WeightsLike = None,
) -> Float[Any, "talkers samples"]:
    """Each talker at their microphone, through beamformers; with one channel, their turns.

    Args:
        x: the working channels, (channels, samples), of a clip of a few minutes at most.
        roster: what `count` made of them.
        guesses: of the result. Given these, it fits the beamformers to them once, and then works
            under `jit`, `vmap` and `grad`, with `roster` held fixed. Otherwise it makes its own.
        sample_rate: in hertz.
        dry: first take the late reverberation out of the channels, by `wpe`.
        weights: as for `find_talkers`. They are used only to make its own guesses.

    Example:
        >>> x = jaxbss.demo_recording().mixture
        >>> jaxbss.talkers.separate(x, jaxbss.talkers.count(x)).shape == x.shape
        True
    """
    require_waveform(samples := as_floats(x))
    require_speech_rate(sample_rate)
    shape, mics = (len(roster.microphones), samples.shape[1]), roster.microphones[:, None]
    require_own(roster, len(samples), shape[1], sample_rate)
    if not shape[0]:
        return samples[:0]
    given = None if guesses is None else as_floats(guesses)
    if given is not None and given.shape != shape:
        raise ValueError(f"expected guesses of {shape}, one for each talker, but got {given.shape}")
    with one_blas_thread(lapack=dry is True):
        if given is None and len(samples) > 1:
            recording = unscreened(x, sample_rate, TalkerOptions(dry=dry))
            readers = recording.working, recording.reader
            lower, whole = (one.read(0, one.n_samples) for one in readers)
            outputs = separated(lower, roster, mics, on_device(weights), dry).outputs[:, 0]
            rows = zip(outputs, lower[mics[:, 0]], whole[mics[:, 0]], strict=True)
            return np.stack([at_full_rate(*row, sample_rate) for row in rows])
        heard = dereverberated(samples, mics, sample_rate) if dry else samples
        if len(samples) == 1:
            floor = floor_of(roster.activity)
            return heard * np.stack([at_samples(one, shape[1], sample_rate) for one in floor])
        turns = turns_of(roster.activity)
        return beamformed(heard, given, turns, mics, SECOND, sample_rate)[:, 0]


def separated(x: Samples, roster: Roster, mics: Mics, weights: Weights, dry: bool) -> Beamformed:
    """At the network's rate. Each talker's first microphone must be their best."""
    x = dereverberated(x, mics) if dry else x
    sound, turns = listen(x, weights), turns_of(roster.activity)
    if not dry and (clearer := _clearer(x, sound, roster, weights)):
        (x, sound), dry = clearer, True
    quietness = quietness_of(sound)
    solitude = quietness * silence_of(sound) if len(turns) == 1 else 0.0
    postfilter = PostFilter.of(dry, quietness, solitude)
    if len(x) == 1:
        return Beamformed(x[mics], x[mics], x, postfilter)

    gss = partial(guided_separation, x, sound, roster.activity, turns, mics[:, 0], quietness)
    if quietness and not dry and are_taken(turns):
        # Each is heard alone so often that the guided masks are as good a guess as a round gives.
        guides, settings = gss(ITERATIONS_IN_TURNS), _second(quietness)
        outputs = beamformed(x, guides, turns, mics, settings._replace(stride=STRIDE_IN_TURNS))
    else:
        outputs, guides = _two_rounds(x, gss(), turns, mics, weights, dry, quietness)
    if quietness == 1:
        return Beamformed(outputs, None, x, postfilter)
    plain = plain_of(outputs, beamformed(x, guides, turns, mics, MVDR), quietness)
    return Beamformed(outputs, plain, x, postfilter)


def _clearer(
    x: Samples, sound: Sound, roster: Roster, weights: Weights
) -> tuple[Samples, Sound] | None:
    """The channels without their reverberation, if the network hears the talkers only then."""
    speaks = is_active(roster.activity).max(0)

    def presence(sound: Sound) -> float:
        at_frames = sound.presence[1::2][: len(speaks)]
        return float(np.average(at_frames, weights=speaks[: len(at_frames)] + 1e-6))

    if presence(sound) > DOUBTED:
        return None
    dry = dereverberated(x, roster.microphones)
    heard = listen(dry, weights)
    return (dry, heard) if 1 - presence(heard) < CLEARER * (1 - presence(sound)) else None


def quietness_of(sound: Sound) -> float:
    return float(np.clip((NOISY - _noise(sound).mean()) / (NOISY - QUIET), 0, 1))


def silence_of(sound: Sound) -> float:
    """The median passes over plosives, which the network may take for clatter.

    A low quantile of the sound itself would need pauses, and take reverberation for noise.
    """
    steady = np.median(_noise(sound))
    return float(np.interp(10 * np.log10(steady + tiny(steady)), (SILENT, AUDIBLE), (1, 0)))


def _noise(sound: Sound) -> Float[np.ndarray, " frames"]:
    """The power of what is not speech, over the mean power of the whole sound."""
    power = abs2(sound.X).mean(0)
    return ((1 - sound.speech) * power).mean(0) / (power.mean() + tiny(power))


def _two_rounds(
    x: Samples,
    guided: Signals,
    turns: Turns,
    mics: Mics,
    weights: Weights,
    dry: bool,
    quietness: float,
) -> tuple[Outputs, Signals]:
    """The outputs, and the guesses for MVDR."""
    first, best = beamformed(x, guided, turns, mics, FIRST), mics[:, 0]
    guesses, guides = guesses_from(first, x[best], turns, weights, dry)
    # Where all talk at once, their turns tell nothing, and their independence tells more.
    at_once = turns.all() and turns.shape[1] > SHORTEST_BLIND
    if at_once and 1 < len(turns) <= len(some_channels(len(x))):
        blind = separated_blindly(x, first, guesses, mics)
        if quietness or _tells_apart(guesses, blind[:, 0]):
            first, others = blind, guesses_from(blind, x[best], turns, weights, dry)
            share = _share_of_places(guesses, others[0], quietness)
            guesses, guides = others + share * (np.stack([guesses, guides]) - others)
    return second_round(x, first, guesses, turns, mics, quietness), guides


def guesses_from(
    outputs: Outputs, heard: Signals, turns: Turns, weights: Weights, dry: bool
) -> Float[np.ndarray, "2 talkers samples"]:
    def guess(output: np.ndarray, microphone: np.ndarray, turn: np.ndarray) -> np.ndarray:
        own = Excerpt.around(turn)
        return own.put_back(guessed(own.of(output), own.of(microphone), weights, dry), len(output))

    return np.stack(in_threads(guess, outputs[:, 0], heard, turns), 1)


def second_round(
    x: Samples, first: Outputs, guesses: Signals, turns: Turns, mics: Mics, quietness: float
) -> Outputs:
    second = beamformed(x, guesses, turns, mics, _second(quietness))
    # The two filters err in different ways, but the first lets more noise through.
    return second + quietness / 2 * (first - second)


def _second(quietness: float) -> WienerFilter:
    return SECOND._replace(distortion_weight=WEIGHT_IN_NOISE ** (1 - quietness))


def plain_of(outputs: Any, mvdr: Any, quietness: Any) -> Any:
    """In a quiet room the Wiener filters colour nothing, and they cancel far more than MVDR."""
    return mvdr + quietness * (outputs - mvdr)


def separated_blindly(x: Samples, by_place: Outputs, guesses: Signals, mics: Mics) -> Outputs:
    """What `auto` finds, in the order of the guesses, under the upper band of `by_place`."""
    used, level = some_channels(len(x), mics), peak(x)
    frame, fade, pieces = exact_frame(FRAME_SECONDS, RATE), CrossFade(), []
    lower, cues = (lower_band(one / level, frame, DECIMATION) for one in (x[used], guesses))
    for start, stop, *_ in windows(lower.shape[1], LONGEST):
        span = slice(start, stop + JOINT)
        piece = _blind_piece(lower[:, span], cues[:, span], np.searchsorted(used, mics))
        pieces.append(fade.join(piece, stop - start))
    Y = analyse(by_place / level, *frame.times(DECIMATION))
    Y[:, :, : crossover(frame)] = spectra_below(np.concatenate(pieces, -1), frame, DECIMATION)
    return synthesise(Y, *frame.times(DECIMATION), x.shape[1]) * level


def _blind_piece(x: Samples, guesses: Signals, mics: Mics) -> Outputs:
    images = _blind_images(x, len(mics))
    # Each guess is at its own microphone, so a cue holds a waveform for each of them.
    cues = unit(guesses)[:, None] * np.eye(len(mics), dtype=np.float32)[..., None]
    order = match(cues.reshape(len(mics), -1), unit(images[:, mics[:, 0]]).reshape(len(mics), -1))
    return images[order[:, None], mics]


def _blind_images(x: Samples, n_talkers: int) -> Outputs:
    """Two of `auto`'s costliest parts are each worth about half a decibel, but never both.

    Stereo needs the longest frame against reverberation, which more channels cancel in space. Those
    have spare outputs instead, and need `regroup` to give them to the right talkers.
    """
    plan = planning.plan(len(x), x.shape[1], RATE, Options("auto", n_talkers, ref_mic=None))
    is_stereo, longest = len(x) == 2, exact_frame(CANDIDATE_SECONDS[-1], RATE)
    frames = tuple(frame for frame in plan.frames if is_stereo or frame != longest)
    # The beamformers are fitted again to every frame, so a sample of them is enough here.
    tile = plan.tile and plan.tile._replace(n_frames=TILE_FRAMES)
    plan = plan._replace(frames=frames, tile=tile, regroups=not is_stereo)
    everywhere, seed = np.arange(len(x), dtype=np.int32), np.zeros((), np.uint32)
    return np.asarray(in_stages(x, everywhere, seed, None, plan)[0])


def _tells_apart(by_place: Signals, blind: Signals) -> bool:
    """Whether each guess is most like its own output.

    In heavy noise `auto` may part the noise from the speech instead, and leave two talkers in one.
    """
    return bool((_cosines(by_place, blind).argmax(1) == np.arange(len(blind))).all())


def _share_of_places(by_place: Signals, blind: Signals, quietness: float) -> float:
    """A half. But where the two differ much in a quiet room, it is the places that are wrong."""
    agreement = _cosines(by_place, blind).diagonal().min()
    return (1 - quietness * float(np.interp(agreement, (AT_ODDS, AT_ONE), (1, 0)))) / 2


def _cosines(by_place: Signals, blind: Signals) -> Float[np.ndarray, "talkers talkers"]:
    level = peak(blind)
    return unit(by_place / level) @ unit(blind / level).T
