"""How clean a talker's track is: by its waveform, by its envelopes, and by its words."""

import re
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import soxr
from jaxtyping import Float
from scipy.linalg import solve_toeplitz
from scipy.optimize import linear_sum_assignment
from scipy.signal import fftconvolve

WHISPER, WHISPER_RATE, WHISPER_SECONDS = "openai/whisper-base", 16_000, 30
MOST_TOKENS_A_SECOND = 6  # given noise, it may repeat a phrase for ever
MOST_SURPRISE = 8.0  # nats: a token that is less likely still is no more wrong
TAPS, LEAD = 512, 64  # of the filter that SDR forgives, and how far that may look ahead


class Track(NamedTuple):
    """A talker's output, beside the true talker at the microphone that it is most like."""

    signal: Float[np.ndarray, " samples"]
    target: Float[np.ndarray, " samples"]
    sdr: float


def sdrs(
    target: np.ndarray, signals: np.ndarray, taps: int = TAPS
) -> Float[np.ndarray, " signals"]:
    """BSS Eval's SDR of each signal, which needs none of the other sources."""
    target, signals = np.float64(target), np.pad(np.float64(signals), ((0, 0), (LEAD, 0)))
    own = fftconvolve(target, target[::-1])[len(target) - 1 :][:taps]
    own[0] *= 1 + 1e-10
    cross = fftconvolve(signals, target[None, ::-1], axes=1)[:, len(target) - 1 :][:, :taps].T
    share = (cross * solve_toeplitz(own, cross)).sum(0) / ((signals**2).sum(1) + 1e-30)
    return 10 * np.log10(share.clip(1e-6) / (1 - share).clip(1e-6))


def best_microphones(targets: np.ndarray, mixture: np.ndarray) -> list[Track]:
    tracks = (
        [Track(x, y, sdrs(y, x[None])[0]) for x, y in zip(mixture, own, strict=True)]
        for own in targets
    )
    return [max(own, key=lambda track: track.sdr) for own in tracks]


def matched(targets: np.ndarray, mixture: np.ndarray, outputs: np.ndarray) -> list[Track]:
    """Each talker's best output. One who gets none is left with their best microphone."""
    tracks = best_microphones(targets, mixture)
    if len(outputs):
        table = np.array([[sdrs(target, outputs) for target in own] for own in targets])
        for talker, output in zip(*linear_sum_assignment(table.max(1), maximize=True), strict=True):
            mic = table[talker, :, output].argmax()
            tracks[talker] = Track(
                outputs[output], targets[talker, mic], table[talker, mic, output]
            )
    return tracks


def stoi(track: Track, rate: int) -> float:
    import pystoi

    return pystoi.stoi(track.target, track.signal, rate)


def words(signal: Float[np.ndarray, " samples"], rate: int, model: str = WHISPER) -> list[str]:
    return words_of(transcript(signal, rate, model))


def words_of(text: str) -> list[str]:
    """In lower case and without punctuation."""
    return re.findall(r"[\w']+", text.lower())


def transcript(signal: Float[np.ndarray, " samples"], rate: int, model: str = WHISPER) -> str:
    import torch

    processor, network = _whisper(model)
    features = _features(signal, rate, processor)
    most = int(MOST_TOKENS_A_SECOND * len(signal) / rate / len(features)) + 8
    with torch.inference_mode():
        tokens = network.generate(features, language="en", task="transcribe", max_new_tokens=most)
    return " ".join(processor.batch_decode(tokens, skip_special_tokens=True))


def surprise(
    signal: Float[np.ndarray, " samples"], rate: int, text: str
) -> Float[np.ndarray, " tokens"]:
    """Whisper's own loss at each token of the true text, for a signal of up to 30 s.

    It orders tracks much as word errors do, but chance moves it far less.
    """
    import torch

    processor, network = _whisper(WHISPER)
    processor.tokenizer.set_prefix_tokens("en", "transcribe")
    tokens, start = (
        torch.tensor(processor.tokenizer(text).input_ids),
        len(processor.tokenizer.prefix_tokens),
    )
    with torch.inference_mode():
        logits = network(
            _features(signal, rate, processor), decoder_input_ids=tokens[None, :-1]
        ).logits
        losses = torch.nn.functional.cross_entropy(logits[0], tokens[1:], reduction="none")
    return np.minimum(losses.numpy()[start - 1 :], MOST_SURPRISE)


def word_errors(truth: Sequence[str], heard: Sequence[str]) -> int:
    """The fewest words to change, add or drop; at most as many as are true, so no loop can rule."""
    row = list(range(len(heard) + 1))
    for word in truth:
        last, row = row, [row[0] + 1]
        for k, other in enumerate(heard):
            row.append(min(last[k] + (word != other), last[k + 1] + 1, row[k] + 1))
    return min(row[-1], len(truth))


def _features(signal: np.ndarray, rate: int, processor: Any) -> Any:
    x = soxr.resample(signal / (abs(signal).max() or 1), rate, WHISPER_RATE)
    parts = np.array_split(x, -(-len(x) // (WHISPER_SECONDS * WHISPER_RATE)))
    return processor(parts, sampling_rate=WHISPER_RATE, return_tensors="pt").input_features


@cache
def _whisper(model: str) -> tuple[Any, Any]:
    import transformers

    transformers.logging.set_verbosity_error()
    return (
        transformers.WhisperProcessor.from_pretrained(model),
        transformers.WhisperForConditionalGeneration.from_pretrained(model).eval(),
    )
