"""Whisper as a recogniser: what it hears together, and what it hears again.

Radford et al., "Robust speech recognition via large-scale weak supervision", ICML 2023.
"""

import os
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby, islice

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbss.io.names import UNSPACED, joined
from jaxbss.notes import Keyword, Message
from jaxbss.talkers.checkpoints import load
from jaxbss.talkers.decoding import FRAME, RATE, Clip, Network, Step
from jaxbss.talkers.languages import Languages, Part
from jaxbss.talkers.utterances import Utterance, halves, seconds_of_speech, speech_in
from jaxbss.talkers.viterbi import best_path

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
            (part.line, text)
            for batch in self._batches(self._parts(spoken))
            for part, text in zip(batch, self._texts(batch), strict=True)
        )
        for line, own in groupby(texts, lambda one: one[0]):
            yield line, joined(text for _, text in own)

    def _parts(self, spoken: dict[int, Utterance]) -> Iterator[Part]:
        if self._given is None and len(self._known) > 1:
            return self._languages.parts(spoken)
        language = self._given or self._known[0]
        return (Part(line, language, one.read()) for line, one in spoken.items())

    def _batches(self, parts: Iterable[Part]) -> Iterator[list[Part]]:
        batch: list[Part] = []
        for part in parts:
            seconds = sum(len(one.samples) / RATE + PAUSE for one in (*batch, part))
            is_full = seconds > WINDOW or seconds * self._paces.get(part.language, 0) > BATCH_TOKENS
            if batch and (is_full or part.language != batch[0].language or not self._network.heads):
                yield batch
                batch = []
            batch.append(part)
        if batch:
            yield batch

    def _texts(self, batch: Sequence[Part]) -> list[str]:
        """A text that repeats itself, passes over speech or does not end is heard again in parts.

        That ends a loop, and counts what was really said many times.
        """
        if len(batch) == 1:
            return [self._text(batch[0].samples, batch[0].language)]
        clips = [_paused(part.samples) for part in batch]
        steps, is_whole = self._heard(x := np.concatenate(clips), batch[0].language, BATCH_TOKENS)
        if not is_whole:
            return self._texts(batch[: len(batch) // 2]) + self._texts(batch[len(batch) // 2 :])
        borders = np.r_[0, np.cumsum(list(map(len, clips))) - round(PAUSE / 2 * RATE)] // FRAME
        texts = _shared_out(self._characters(steps), borders)
        passed_over = np.add.reduceat(_passed_over(x, steps), borders[:-1]) * FRAME / RATE
        return [
            text
            if text and seconds < LONGEST_WORD / 2 and speech_in(part.samples).mean() > SPARSE
            else self._texts([part])[0]
            for part, text, seconds in zip(batch, texts, passed_over, strict=True)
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
