"""The language of each few seconds of a talker's speech."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby, islice
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbss.talkers.decoding import Clip, Network
from jaxbss.talkers.utterances import Utterance, halves, seconds_of_speech
from jaxbss.talkers.viterbi import best_path

PIECE = 4.0  # seconds of speech: a language may change within a line, at a pause
TELLING = 2.0  # seconds: less counts for less, since "mm-hm" is in no language
ENOUGH = 8.0  # seconds: whoever says less is expected in the language of those who say more
# Natural logarithms of odds. A lone piece must beat the usual language by USUAL + 2 CHANGE: in
# whisper-base, an accent often gives the talker's mother tongue 2, and seldom more than 3.
USUAL, CHANGE = 1.0, 1.0
CERTAIN = 4.0  # on average over the pieces, and twice that in all: no trial is needed
TRIAL_PIECES, TRIAL_TOKENS, TRIAL_LANGUAGES = 3, 32, 3  # about a sentence, in the likeliest few


class Piece(NamedTuple):
    line: int
    utterance: Utterance
    samples: slice
    seconds: float  # of speech
    guess: Float[np.ndarray, " languages"]  # log probabilities

    def read(self) -> Clip:
        return self.utterance.read()[self.samples]


class Part(NamedTuple):
    """Of a line, in one language."""

    line: int
    language: str
    samples: Clip


class Languages:
    """People mostly keep to their usual language, and to the one that they have just used."""

    def __init__(self, network: Network) -> None:
        self._network, self._first = network, -1  # the usual language of the first talker

    def parts(self, lines: Mapping[int, Utterance]) -> Iterator[Part]:
        """Of one talker."""
        pieces = [piece for line, one in lines.items() for piece in self._pieces(line, one)]
        found = zip(pieces, self._languages(pieces), strict=True) if pieces else ()
        for (line, language), own in groupby(found, lambda one: (one[0].line, one[1])):
            samples = np.concatenate([piece.read() for piece, _ in own])
            yield Part(line, self._network.languages[language], samples)

    def _pieces(self, line: int, utterance: Utterance) -> Iterator[Piece]:
        start, waiting = 0, [utterance.read()]
        while waiting:
            if (seconds := seconds_of_speech(x := waiting.pop(0))) > PIECE:
                waiting[:0] = halves(x)
            else:
                guess = self._network.guess(x, is_brief=True).languages
                yield Piece(line, utterance, slice(start, start := start + len(x)), seconds, guess)

    def _languages(self, pieces: Sequence[Piece]) -> Iterator[int]:
        seconds, guesses = np.array([one.seconds for one in pieces]), [one.guess for one in pieces]
        usual = self._first
        if usual < 0 or seconds.sum() > ENOUGH:
            likeliest = np.argsort(-seconds @ np.exp(guesses))[:TRIAL_LANGUAGES].tolist()
            own = [one for one in pieces if one.guess[likeliest].argmax() == 0]
            usual = self._tried(own or pieces, likeliest)
        self._first = usual if self._first < 0 else self._first

        same = np.eye(len(self._network.languages))
        scores = np.minimum(seconds / TELLING, 1)[:, None] * (guesses + USUAL * same[usual])
        scores[0] += CHANGE * same[usual]
        path = iter(best_path(scores, CHANGE * same).tolist())
        for language, run in groupby(pieces, lambda _: next(path)):
            own = list(run)
            tried = usual if language == usual else self._tried(own, [language, usual])
            yield from [tried] * len(own)

    def _tried(self, pieces: Sequence[Piece], languages: Sequence[int]) -> int:
        """The first language, unless Whisper writes another with more confidence.

        Its guess goes by the sound, and so by an accent. Its confidence goes by the words.
        """
        best, guess = languages[0], np.sum([one.guess for one in pieces], 0)
        needed = CERTAIN * max(len(pieces), 2)
        if not (rivals := [one for one in languages[1:] if guess[best] - guess[one] < needed]):
            return best
        longest = sorted(pieces, key=lambda one: -one.seconds)[:TRIAL_PIECES]
        x = np.concatenate([one.read() for one in longest])

        def confidence(language: int) -> float:
            steps = islice(self._network.steps(x, self._network.languages[language]), TRIAL_TOKENS)
            return float(np.mean([step.log_probability for step in steps] or -np.inf))

        return max([best, *rivals], key=confidence)
