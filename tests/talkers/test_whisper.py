"""What is done around Whisper, with a model that hears each tone as a word and has its faults."""

from itertools import cycle

import numpy as np
import pytest

import jaxbss
from jaxbss.signal.windows import runs
from jaxbss.talkers import utterances, whisper
from jaxbss.talkers.checkpoints import FRAME, RATE, Guess, Step

SAID = {
    "en": [" we", " shall", " meet", " again", " soon"],
    "es": [" hoy", " es", " un", " buen", " día"],
    "zh": ["今天", "天气", "很好", "我们", "散步。"],
    "ja": ["きょう", "は", "カメラ", "を", "買う。"],
    "th": ["วันนี้", "อากาศ", "ดี", "มาก", "เลย"],
    "lo": ["ມື້ນີ້", "ອາກາດ", "ດີ", "ຫຼາຍ", "ແທ້"],
    "km": ["ថ្ងៃនេះ", "អាកាស", "ធាតុ", "ល្អ", "ណាស់"],
    "my": ["ဒီနေ့", "ရာသီ", "ဥတု", "ကောင်း", "တယ်"],
    "ta": [" இன்றைக்கு", " வானிலை", " மிகவும்", " நன்றாக", " இருக்கிறது"],
}
WORDS = [(language, word) for language, words in SAID.items() for word in words]


def loud(x):
    return abs(x[: len(x) // FRAME * FRAME]).reshape(-1, FRAME).max(1) > 0.05


def spoken(language, places):
    """Each word takes 0.4 s."""
    pitches = [500 + 100 * WORDS.index((language, SAID[language][place % 5])) for place in places]
    tones = np.sin(2 * np.pi * np.outer(pitches, np.arange(4800)) / RATE)
    return np.pad(tones, [(0, 0), (0, 1600)]).ravel()


def written(language, places):
    return "".join(SAID[language][place % 5] for place in places).strip()


class Toy:
    """A token is a byte. It garbles a word in the wrong language."""

    heads, most_tokens, odds = [(0, 0)], 444, 6.0

    def __init__(self):
        self.languages, self.n_windows = [f"<|{code}|>" for code in SAID], 0

    def words(self, x):
        for start, stop in runs(loud(x), least=5):
            pitch = abs(np.fft.rfft(x[start * FRAME : stop * FRAME], RATE)).argmax()
            yield (start + stop) // 2, *WORDS[round(pitch / 100) - 5]

    def guess(self, x, is_brief=False):
        codes = [code for _, code, _ in self.words(x)]
        logits = self.odds * np.array([codes.count(code) / len(codes) for code in SAID])
        return Guess(logits - np.logaddexp.reduce(logits), 0.0)

    def fault(self, words):
        return words

    def steps(self, x, language):
        self.n_windows += 1
        for frame, code, word in self.fault(list(self.words(x))):
            for byte in (word if code in language else " garbled").encode():
                yield Step(byte, -0.1 if code in language else -1.5, np.arange(1500) == frame)

    def text(self, tokens):
        return bytes(tokens).decode(errors="replace")


@pytest.fixture
def toy(monkeypatch):
    model = Toy()
    monkeypatch.setattr(whisper, "load", lambda name: None)
    monkeypatch.setattr(whisper, "Network", lambda pipeline: model)
    monkeypatch.setattr(whisper.Whisper, "_checked", lambda self, code: f"<|{code}|>")
    for module in (whisper, utterances):
        monkeypatch.setattr(module, "speech_in", loud)
    return model


def heard(*turns, language=None):
    """Each turn is a talker and their sound, and 2 s pass between two."""
    ends = np.cumsum([len(x) + 2 * RATE for _, x in turns])
    signals, segments = np.zeros((2, ends[-1]), np.float32), []
    for (talker, x), end in zip(turns, ends, strict=True):
        signals[talker, end - len(x) : end] = x
        segments.append((talker, (end - len(x)) / RATE, end / RATE))
    found = jaxbss.Talkers(signals, 0 * signals[0], segments, [0, 0], ())
    return [line.text for line in jaxbss.transcribe(found, RATE, "toy", language)]


def test_each_turn_is_in_its_own_language(toy):
    turns = [(0, "es", 12), (0, "es", 13), *[(0, "en", 16)] * 4, (1, "es", 17), (0, "zh", 6)]
    texts = heard(*((talker, spoken(code, range(count))) for talker, code, count in turns))
    assert texts == [written(code, range(count)) for _, code, count in turns]


def test_a_language_may_change_at_a_pause_within_a_line(toy):
    x = np.r_[spoken("en", range(10)), np.zeros(4000), spoken("es", range(7))]
    assert heard((0, x)) == [f"{written('en', range(10))} {written('es', range(7))}"]


@pytest.mark.parametrize(("count", "odds"), [(1, 6.0), (10, 2.0)], ids=["brief", "accent"])
def test_a_doubtful_turn_keeps_the_talkers_language(toy, count, odds):
    toy.odds, usual = odds, (0, spoken("en", range(16)))
    assert set(heard(usual, (0, spoken("es", range(count))), usual)[1].split()) == {"garbled"}


@pytest.mark.parametrize("n_accented", [1, 3])
def test_an_accent_is_not_taken_for_a_language(toy, n_accented):
    def guess(x, is_brief):
        logits = np.zeros(len(SAID))
        logits[:3] = (2, 0, 5.5) if next(accents) else (6, 0, 0)
        return Guess(logits - np.logaddexp.reduce(logits), 0.0)

    toy.guess, accents = guess, iter([0] * (3 - n_accented) + [1] * n_accented)
    assert heard(*[(0, spoken("en", range(10)))] * 3) == [written("en", range(10))] * 3


def test_a_given_language_is_obeyed(toy):
    assert heard((0, spoken("es", range(2))), language="en") == ["garbled garbled"]


@pytest.mark.parametrize("code", ["en", "zh", "ja", "th", "lo", "km", "my"])
def test_lines_that_are_heard_together_keep_their_own_words_in_any_script(toy, code):
    turns = [range(3), range(3, 5), range(1, 4)]
    assert heard(*((0, spoken(code, one)) for one in turns)) == [written(code, n) for n in turns]
    assert toy.n_windows == 1


def test_a_model_that_cannot_time_its_words_hears_each_line_alone(toy):
    toy.heads = ()
    assert heard((0, spoken("en", [0, 1])), (0, spoken("en", [2]))) == ["we shall", "meet"]
    assert toy.n_windows == 2


@pytest.mark.parametrize("code", ["ta", "my"])
def test_no_word_is_lost_in_a_script_that_takes_many_tokens(toy, code):
    turns = [range(19), range(3), range(2, 19), range(4)] * 2
    assert heard(*((0, spoken(code, one)) for one in turns)) == [written(code, n) for n in turns]


@pytest.mark.parametrize("code", ["en", "zh"])
@pytest.mark.parametrize("phrase", [[0], [0, 1]])
def test_a_phrase_that_is_said_seven_times_is_written_seven_times(toy, code, phrase):
    toy.fault = lambda words: cycle(words) if len(words) > 3 * len(phrase) else words
    assert heard((0, spoken(code, phrase * 7))) == [written(code, phrase * 7)]


@pytest.mark.parametrize("rounds", [30, 10_000])
def test_a_loop_is_cut_after_its_first_round(toy, rounds):
    toy.fault = lambda words: words + words[-1:] * rounds
    turns = [range(7), range(2)]
    assert heard(*((0, spoken("en", one)) for one in turns)) == [written("en", n) for n in turns]


def test_speech_that_was_passed_over_is_heard_again(toy):
    toy.fault = lambda words: words[:6] if len(words) > 10 else words
    turns = [range(12), range(3), range(1)]
    assert heard(*((0, spoken("en", one)) for one in turns)) == [written("en", n) for n in turns]


@pytest.mark.parametrize(("no_speech", "lines"), [(0.8, []), (0.3, ["I"])])
def test_a_doubtful_word_in_a_long_sound_is_dropped_if_whisper_hears_no_speech(
    toy, no_speech, lines
):
    toy.guess = lambda x: Guess(None, no_speech)
    toy.steps = lambda x, language: iter([Step(ord("I"), -1.5, np.ones(1500))])
    x = np.r_[spoken("en", [0]), np.zeros(3 * RATE)]
    assert heard((0, x), language="en") == lines
