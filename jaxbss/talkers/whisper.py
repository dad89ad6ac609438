"""Whisper as a recogniser: what it hears together, what it hears again, and in which language.

Radford et al., "Robust speech recognition via large-scale weak supervision", ICML 2023.
"""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import groupby, islice
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbss.io.transcripts import UNSPACED, joined
from jaxbss.notes import Keyword, Message
from jaxbss.talkers.checkpoints import FRAME, RATE, Clip, Network, Step, load
from jaxbss.talkers.utterances import Utterance, halves, seconds_of_speech, speech_in

WINDOW = 28.0  # seconds: it hears 30 at a time, and may drop the last words of a full window
PAUSE = 0.3  # seconds of silence after each clip
NO_SPEECH, UNSURE = 0.6, -1.0  # the paper's thresholds: a probability, and a mean logarithm
SPARSE = 0.3  # of a clip: in drums or a guitar, the speech network may hear this much speech

BATCH_TOKENS = 224  # the paper's most for a window
TOKENS_A_SECOND = 100  # Tamil takes 63, and a letter of Burmese three
ROUNDS, ROUND_TOKENS = 3, 6  # Whisper loses count of what comes so often and takes so many tokens
SHORTEST = 1.0  # seconds of speech: the halves of less would be parts of words
LONGEST_WORD = 1.0  # seconds of speech for one token
ROUNDS_A_SECOND = 8  # nobody says more syllables

PHRASE = 4.0  # seconds of speech: a language may change within a line, at a pause
TELLING = 2.0  # seconds: less counts for less, since "mm-hm" is in no language
ENOUGH = 8.0  # seconds: whoever says less is expected in the language of those who say more
# Natural logarithms of odds. A lone phrase must beat the usual language by USUAL + 2 CHANGE: in
# whisper-base, an accent often gives the talker's mother tongue 2, and seldom more than 3.
USUAL, CHANGE = 1.0, 1.0
CERTAIN = 4.0  # on average over the phrases, and twice that in all: no trial is needed
TRIAL_PHRASES, TRIAL_TOKENS, TRIAL_LANGUAGES = 3, 32, 3  # about a sentence, in the likeliest few


class Phrase(NamedTuple):
    line: int
    utterance: Utterance
    samples: slice
    seconds: float  # of speech
    guess: Float[np.ndarray, " languages"]  # log probabilities

    def read(self) -> Clip:
        return self.utterance.read()[self.samples]


class Passage(NamedTuple):
    """Of a line, in one language."""

    line: int
    language: str
    samples: Clip


class Whisper:
    """It hears many clips at once, which gives it their context and takes little longer."""

    def __init__(self, model: str | os.PathLike[str], language: str | None) -> None:
        self._network = Network(load(os.fspath(model)))
        self._known = self._network.languages or ["<|en|>"]
        self._given = None if language is None else self._checked(language)
        self._languages = Languages(self._network)
        self._paces: dict[str, float] = {}  # tokens a second, in each language's last text

    def __call__(self, utterances: Sequence[Utterance]) -> Iterator[tuple[int, str]]:
        """The words of one talker, with the places of their utterances."""
        spoken = {line: one for line, one in enumerate(utterances) if speech_in(one.read()).any()}
        texts = (
            (passage.line, text)
            for batch in self._batches(self._passages(spoken))
            for passage, text in zip(batch, self._texts(batch), strict=True)
        )
        for line, own in groupby(texts, lambda one: one[0]):
            yield line, joined(text for _, text in own)

    def _passages(self, spoken: dict[int, Utterance]) -> Iterator[Passage]:
        if self._given is None and len(self._known) > 1:
            return self._languages.passages(spoken)
        language = self._given or self._known[0]
        return (Passage(line, language, one.read()) for line, one in spoken.items())

    def _batches(self, passages: Iterable[Passage]) -> Iterator[list[Passage]]:
        batch: list[Passage] = []
        for passage in passages:
            seconds = sum(len(one.samples) / RATE + PAUSE for one in (*batch, passage))
            tokens = seconds * self._paces.get(passage.language, 0)
            is_full = seconds > WINDOW or tokens > BATCH_TOKENS or not self._network.heads
            if batch and (is_full or passage.language != batch[0].language):
                yield batch
                batch = []
            batch.append(passage)
        if batch:
            yield batch

    def _texts(self, batch: Sequence[Passage]) -> list[str]:
        """A text that repeats itself, passes over speech or does not end is heard again in parts.

        That ends a loop, and counts what was really said many times.
        """
        if len(batch) == 1:
            return [self._text(batch[0].samples, batch[0].language)]
        clips = [_paused(passage.samples) for passage in batch]
        steps, is_whole = self._heard(x := np.concatenate(clips), batch[0].language, BATCH_TOKENS)
        if not is_whole:
            return self._texts(batch[: len(batch) // 2]) + self._texts(batch[len(batch) // 2 :])
        borders = np.r_[0, np.cumsum(list(map(len, clips))) - round(PAUSE / 2 * RATE)] // FRAME
        texts = _shared_out(self._characters(steps), borders)
        passed_over = np.add.reduceat(_passed_over(x, steps), borders[:-1]) * FRAME / RATE
        return [
            text
            if text and seconds < LONGEST_WORD / 2 and speech_in(passage.samples).mean() > SPARSE
            else self._texts([passage])[0]
            for passage, text, seconds in zip(batch, texts, passed_over, strict=True)
        ]

    def _text(self, x: Clip, language: str) -> str:
        is_short = (seconds := seconds_of_speech(x)) < SHORTEST
        rounds = ROUNDS + is_short * round(ROUNDS_A_SECOND * seconds)
        steps, is_whole = self._heard(_paused(x), language, self._network.most_tokens, rounds)
        has_gaps = _passed_over(x, steps).any()
        if (has_gaps or seconds < SPARSE * len(x) / RATE) and self._is_invented(x, steps):
            return ""
        if is_short or (is_whole and not (has_gaps and self._network.heads)):
            return "".join(text for text, _ in self._characters(steps))
        return joined(self._text(half, language) for half in halves(x))

    def _is_invented(self, x: Clip, steps: Sequence[Step]) -> bool:
        is_unsure = sum(step.log_probability - UNSURE for step in steps) <= 0
        return is_unsure and self._network.guess(x).no_speech > NO_SPEECH

    def _heard(
        self, x: Clip, language: str, most: int, rounds: int = ROUNDS
    ) -> tuple[list[Step], bool]:
        """The steps, with one round of any loop; and whether the text came to its end."""
        most = min(most, round(TOKENS_A_SECOND * len(x) / RATE), self._network.most_tokens)
        steps: list[Step] = []
        for step in islice(self._network.steps(x, language), most):
            steps.append(step)
            if surplus := _repeated([one.token for one in steps], rounds):
                # A round that was found may begin within a word.
                tokens = (self._network.text([one.token]) for one in steps[-surplus:])
                rest = next((place for place, one in enumerate(tokens) if one[:1] == " "), 0)
                return steps[: rest - surplus], False
        self._paces[language] = len(steps) * RATE / len(x)
        return steps, len(steps) < most

    def _characters(self, steps: Sequence[Step]) -> Iterator[tuple[str, np.ndarray]]:
        """Text that is whole, with where it was heard. A token may be a part of a character."""
        start = 0
        for stop in range(1, len(steps) + 1):
            text = self._network.text([step.token for step in steps[start:stop]])
            if not text.endswith("\ufffd"):
                yield text.replace("\ufffd", ""), steps[start].attention
                start = stop

    def _checked(self, language: str) -> str:
        from transformers.models.whisper.tokenization_whisper import TO_LANGUAGE_CODE

        text = str(language).strip().lower().replace("_", "-").split("-")[0]
        token = f"<|{TO_LANGUAGE_CODE.get(text, text)}|>"
        if token not in self._known:
            codes = ", ".join(sorted(one.strip("<|>") for one in self._known))
            cure = f" must be one that this model knows ({codes}), but got {language!r}"
            raise ValueError(Message(Keyword("language"), cure))
        return token


def _paused(x: Clip) -> Clip:
    return np.pad(x, (0, round(PAUSE * RATE)))


def _repeated(tokens: list[int], rounds: int) -> int:
    """If they end in that many rounds of a phrase, the number of tokens after the first round."""
    for period in range(1, len(tokens) // rounds + 1):
        count = max(rounds, -(-ROUND_TOKENS // period))
        if tokens[-count * period :] == tokens[-period:] * count:
            return (count - 1) * period
    return 0


def _passed_over(x: Clip, steps: Sequence[Step]) -> Bool[np.ndarray, " frames"]:
    """The speech between two tokens that are too far apart."""
    speech = speech_in(x)
    peaks = sorted(step.attention[: len(speech)].argmax() for step in steps)
    gaps = np.split(speech, peaks)
    return np.concatenate([gap & (gap.sum() * FRAME > LONGEST_WORD * RATE) for gap in gaps])


def _shared_out(
    characters: Iterable[tuple[str, Float[np.ndarray, " frames"]]],
    borders: Int[np.ndarray, " clips+1"],
) -> list[str]:
    """Each word goes to the clip that Whisper attends to as it writes it, and they stay in order.

    In a script without spaces, any letter may begin a word.
    """
    n_clips = len(borders) - 1
    words: list[str] = []
    scores: list[np.ndarray] = []
    for text, attention in characters:
        is_unspaced = text[:1].isalnum() and UNSPACED.search("".join(words[-1:])[-1:] + text[0])
        if not words or text[:1].isspace() or is_unspaced:
            words.append("")
            scores.append(np.zeros(n_clips))
        words[-1] += text
        if any(map(str.isalnum, text)):  # at a full stop it looks ahead
            scores[-1] += np.log(np.add.reduceat(attention[: borders[-1]], borders[:-1]) + 1e-9)
    texts, onwards = [""] * n_clips, np.where(np.tri(n_clips, k=-1), -np.inf, 0)
    for word, clip in zip(words, best_path(np.array(scores), onwards), strict=True):
        texts[clip] += word
    return texts


class Languages:
    """People mostly keep to their usual language, and to the one that they have just used."""

    def __init__(self, network: Network) -> None:
        self._network, self._first = network, -1  # the usual language of the first talker

    def passages(self, lines: Mapping[int, Utterance]) -> Iterator[Passage]:
        """Of one talker."""
        phrases = [phrase for line, one in lines.items() for phrase in self._phrases(line, one)]
        found = zip(phrases, self._languages(phrases), strict=True) if phrases else ()
        for (line, language), own in groupby(found, lambda one: (one[0].line, one[1])):
            samples = np.concatenate([phrase.read() for phrase, _ in own])
            yield Passage(line, self._network.languages[language], samples)

    def _phrases(self, line: int, utterance: Utterance) -> Iterator[Phrase]:
        start, waiting = 0, [utterance.read()]
        while waiting:
            if (seconds := seconds_of_speech(x := waiting.pop(0))) > PHRASE:
                waiting[:0] = halves(x)
            else:
                guess = self._network.guess(x, is_brief=True).languages
                yield Phrase(line, utterance, slice(start, start := start + len(x)), seconds, guess)

    def _languages(self, phrases: Sequence[Phrase]) -> Iterator[int]:
        seconds = np.array([one.seconds for one in phrases])
        guesses = [one.guess for one in phrases]
        usual = self._first
        if usual < 0 or seconds.sum() > ENOUGH:
            likeliest = np.argsort(-seconds @ np.exp(guesses))[:TRIAL_LANGUAGES].tolist()
            own = [one for one in phrases if one.guess[likeliest].argmax() == 0]
            usual = self._tried(own or phrases, likeliest)
        self._first = usual if self._first < 0 else self._first

        same = np.eye(len(self._network.languages))
        scores = np.minimum(seconds / TELLING, 1)[:, None] * (guesses + USUAL * same[usual])
        scores[0] += CHANGE * same[usual]
        path = iter(best_path(scores, CHANGE * same).tolist())
        for language, run in groupby(phrases, lambda _: next(path)):
            own = list(run)
            tried = usual if language == usual else self._tried(own, [language, usual])
            yield from [tried] * len(own)

    def _tried(self, phrases: Sequence[Phrase], languages: Sequence[int]) -> int:
        """The first language, unless Whisper writes another with more confidence.

        Its guess goes by the sound, and so by an accent. Its confidence goes by the words.
        """
        best, guess = languages[0], np.sum([one.guess for one in phrases], 0)
        needed = CERTAIN * max(len(phrases), 2)
        if not (rivals := [one for one in languages[1:] if guess[best] - guess[one] < needed]):
            return best
        longest = sorted(phrases, key=lambda one: -one.seconds)[:TRIAL_PHRASES]
        x = np.concatenate([one.read() for one in longest])

        def confidence(language: int) -> float:
            steps = islice(self._network.steps(x, self._network.languages[language]), TRIAL_TOKENS)
            return float(np.mean([step.log_probability for step in steps] or -np.inf))

        return max([best, *rivals], key=confidence)


def best_path(
    scores: Float[np.ndarray, "steps states"], moves: Float[np.ndarray, "states states"]
) -> Int[np.ndarray, " steps"]:
    """The states with the greatest sum of scores, and of moves from a row to a column.

    Viterbi, "Error bounds for convolutional codes and an asymptotically optimum decoding
    algorithm", IEEE Trans. Information Theory 1967.
    """
    best, path = scores.astype(float), np.zeros(len(scores), int)
    for step in range(1, len(best)):
        best[step] += (best[step - 1, :, None] + moves).max(0)
    onward = np.zeros(len(moves))
    for step in reversed(range(len(best))):
        path[step] = (best[step] + onward).argmax()
        onward = moves[:, path[step]]
    return path
