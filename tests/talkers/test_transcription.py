import io
import shutil
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import soundfile

import jaxbss
from jaxbss import transcribe
from jaxbss.signal.readers import InMemory
from jaxbss.signal.resampling import at_rate
from jaxbss.talkers import checkpoints
from jaxbss.talkers.checkpoints import Network, Step

RATE, TINY = 16_000, "openai/whisper-tiny"


def result(signals, segments):
    return jaxbss.Talkers(np.float32(signals), signals[0], segments, [0] * len(signals), ())


def tones(seconds, rate):
    """Each second of each track has its own pitch: 1000 Hz for a talker, and 10 for a second."""
    time = np.arange(seconds * rate) / rate
    return np.sin(2 * np.pi * time * (np.array([[1000], [2000]]) + 10 * np.floor(time)))


def pitches(clip):
    parts = clip[round(0.15 * RATE) :][: len(clip) // RATE * RATE].reshape(-1, RATE)
    return " ".join(map(str, abs(np.fft.rfft(parts)).argmax(1)))


@pytest.mark.parametrize("rate", [8000, 44_100])
def test_a_function_hears_only_each_talkers_own_speech_at_16_khz(rate):
    found = result(1e-4 * tones(9, rate), [(1, 1, 3), (0, 2, 3), (1, 6, 8)])
    assert transcribe(found, rate, pitches) == [
        (1, 1, 3, "2010 2020"),
        (0, 2, 3, "1020"),
        (1, 6, 8, "2060 2070"),
    ]


def test_a_long_turn_is_cut_in_its_pauses_and_no_sample_is_heard_twice():
    x, clips = np.random.default_rng(0).normal(size=(1, 70 * RATE)), []
    for second in range(5, 70, 5):
        x[0, second * RATE - 1600 : second * RATE + 1600] *= 0.01
    found = result(x, [(0, 0, 3), (0, 3.2, 4), (0, 4.1, 70)])
    lines = transcribe(found, RATE, lambda clip: clips.append(clip) or {"text": " some\n\nwords "})
    assert [round(line.start) for line in lines] == [0, 4, *range(10, 70, 5)]
    assert {line.text for line in lines} == {"some words"}
    assert sum(map(len, clips)) == x.size and {clip.dtype.name for clip in clips} == {"float32"}


def test_silence_is_not_heard_and_a_line_without_words_is_dropped():
    found = result(tones(3, RATE) * [[0], [1]], [(0, 0, 1), (1, 1, 2)])
    assert transcribe(found, RATE, lambda clip: "word") == [(1, 1, 2, "word")]
    assert transcribe(found, RATE, lambda clip: " ... ") == []
    leaky = result(tones(4, RATE)[:1] * np.repeat([1, 0.01], 2 * RATE), [(0, 0, 1), (0, 3, 4)])
    assert transcribe(leaky, RATE, lambda clip: "word") == [(0, 0, 1, "word")]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((48_000, pitches), "the sample_rate that find_talkers had"),
        ((RATE, 3), "a name, a folder or a function"),
        ((RATE, lambda clip: ["word"]), "as a str"),
        ((RATE, pitches, "en"), "only for Whisper"),
    ],
)
def test_wrong_arguments_are_refused(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        transcribe(result(tones(3, RATE), [(0, 1, 3)]), *arguments)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    with pytest.raises(ImportError, match=r"\.\[transcribe\]"):
        transcribe(result(tones(1, RATE), []), RATE, "some/model")


def test_a_rate_other_than_that_of_the_tracks_is_refused():
    with warnings.catch_warnings(action="ignore"):
        found = jaxbss.find_talkers(tones(1, 48_000)[:1], 48_000)._replace(notes=())
    with pytest.raises(ValueError, match="at 48000 Hz, not at 16000 Hz"):
        transcribe(found, RATE, pitches)


def noises():
    time, hiss = np.arange(4 * RATE) / RATE, np.random.default_rng(0).normal(size=4 * RATE)
    hum = sum(np.sin(2 * np.pi * 50 * k * time) / k for k in range(1, 12))
    tune = 2 ** (np.floor(2 * time) % 4 / 6)
    chords = sum(np.sin(2 * np.pi * pitch * tune * time) for pitch in (262, 330, 392))
    sounds = hiss, hum, chords * np.exp(-4 * (time % 0.5)), hiss * np.exp(-40 * (time % 0.37))
    return [np.float32(0.3 * x / abs(x).max()) for x in sounds]


def in_turns(*turns):
    """Each turn is a talker and their sound, and a second passes between two."""
    ends = np.cumsum([len(x) + RATE for _, x in turns])
    signals, segments = np.zeros((2, ends[-1]), np.float32), []
    for (talker, x), end in zip(turns, ends, strict=True):
        signals[talker, end - len(x) : end] = x
        segments.append((talker, (end - len(x)) / RATE, end / RATE))
    return jaxbss.Talkers(signals, 0 * signals[0], segments, [0, 0], ())


@pytest.fixture(scope="module")
def speech():
    return jaxbss.demo_recording().dry[0, : 4 * RATE]


@pytest.mark.parametrize("gain", [1e-9, 1e-3, 0.03])
@pytest.mark.parametrize("talker", [0, 1])
def test_what_is_left_of_a_noise_has_no_line_but_faint_speech_has(speech, gain, talker):
    word = np.pad(speech[3200:11_200], RATE)
    turns = [(talker, gain * x) for x in (speech, word, *noises())]
    found = in_turns((0, speech), *turns)
    assert [line[:3] for line in transcribe(found, RATE, lambda clip: "a")] == found.segments[:3]


def test_a_given_turn_of_noise_has_no_line_at_any_level(speech):
    sounds = [speech, *noises(), 1e-4 * noises()[0]]
    x = np.concatenate(sounds) + 1e-5 * np.resize(noises()[0], 24 * RATE)
    turns = [("ben" if start else "anna", start + 0.4, start + 3.6) for start in range(0, 24, 4)]
    with warnings.catch_warnings(action="ignore"):
        found = jaxbss.find_talkers(x[None], RATE, segments=turns)
    assert transcribe(found, RATE, lambda clip: "a") == [(0, 0.4, 3.6, "a")]


@pytest.mark.parametrize(("gain", "has_spoken"), [(0.01, True), (1e-4, False)])
def test_what_is_left_of_another_talker_has_no_line(speech, gain, has_spoken):
    found = in_turns((0, speech), (1, has_spoken * speech))
    found.signals[1] += gain * found.signals[0]
    found.segments.append((1, *found.segments[0][1:]))
    lines = transcribe(found, RATE, lambda clip: "a")
    assert [line[:3] for line in lines] == found.segments[: 1 + has_spoken]


def said(voice, text):
    if not shutil.which("espeak-ng"):
        pytest.skip("needs espeak-ng")
    command = ["espeak-ng", "-v", voice, "-s", "140", "--stdout", text]
    x, rate = soundfile.read(io.BytesIO(subprocess.check_output(command)), dtype="float32")
    reader = at_rate(InMemory(x[None], rate), RATE)
    return reader.read(0, reader.n_samples)[0]


@pytest.mark.whisper
def test_whisper_invents_nothing_in_loud_noises(speech):
    found = in_turns((0, speech), *((talker, x) for talker in (0, 1) for x in noises()))
    assert [line[:3] for line in transcribe(found, RATE, TINY)] == found.segments[:1]


@pytest.mark.whisper
def test_whisper_follows_a_change_of_language():
    first, second = jaxbss.demo_recording().dry[:, : round(7.9 * RATE)]
    spanish = said("es", "Buenos días a todos, hoy vamos a hablar del presupuesto del próximo año.")
    lines = transcribe(in_turns((0, spanish), (0, first), (0, second), (1, spanish)), RATE, TINY)
    words = ["hablar", "crossing", "honey", "hablar"]
    assert all(word in line.text for word, line in zip(words, lines, strict=True))


@pytest.mark.whisper
def test_whisper_gives_each_line_of_mandarin_its_own_words():
    turns = ["ni3 hao3", "wo3 shi4 zhong1 guo2 ren2", "xie4 xie5 da4 jia1"]
    found = in_turns(*((0, said("cmn-latn-pinyin", one)) for one in turns))
    lines = transcribe(found, RATE, TINY, "zh")
    assert [line[:3] for line in lines] == found.segments
    assert lines[0].text.strip("!,。").endswith("好") and lines[1].text.startswith("我")


@pytest.mark.whisper
@pytest.mark.parametrize(
    "text",
    [
        "आज मौसम बहुत अच्छा है और हम सब बाहर घूमने जा रहे हैं।",
        "আজ আবহাওয়া খুব ভালো এবং আমরা সবাই বাইরে বেড়াতে যাচ্ছি।",
        "இன்று வானிலை மிகவும் நன்றாக இருக்கிறது, நாங்கள் வெளியே போகிறோம்.",
        "วันนี้อากาศดีมากและพวกเราทุกคนจะออกไปเดินเล่นข้างนอก",
        "ဒီနေ့ ရာသီဥတု အရမ်းကောင်းပြီး ကျွန်တော်တို့ အပြင်ထွက်မယ်။",
    ],
    ids=["hi", "bn", "ta", "th", "my"],
)
def test_whispers_own_tokens_for_a_sentence_are_kept_in_any_script(speech, monkeypatch, text):
    """The smallest model cannot hear these languages, so its tokens are given."""
    tokens = checkpoints.load(TINY).tokenizer.encode(text, add_special_tokens=False)
    frames = np.linspace(0, 199, len(tokens)).round()
    steps = [Step(one, 0, np.arange(1500) == at) for one, at in zip(tokens, frames, strict=True)]
    monkeypatch.setattr(Network, "steps", lambda *_: iter(steps))
    assert [line.text for line in transcribe(in_turns((0, speech)), RATE, TINY, "hi")] == [text]


@pytest.mark.whisper
def test_whisper_writes_a_phrase_as_often_as_it_was_said(speech):
    phrase = np.pad(speech[: round(1.15 * RATE)], (0, 3000))
    lines = transcribe(in_turns((0, np.tile(phrase, 7))), RATE, TINY)
    assert " ".join(line.text for line in lines).count("leaves") == 7


@pytest.mark.whisper
def test_two_threads_give_the_same_lines_and_leave_the_warnings_alone(speech, monkeypatch):
    from transformers import logging

    found = in_turns((0, speech), (0, speech[: 2 * RATE]))
    lines, before = transcribe(found, RATE, TINY), (list(warnings.filters), logging.get_verbosity())
    with monkeypatch.context() as patch, ThreadPoolExecutor(2) as threads:
        patch.delattr(warnings, "catch_warnings")
        assert list(threads.map(lambda _: transcribe(found, RATE, TINY), range(2))) == [lines] * 2
    assert (warnings.filters, logging.get_verbosity()) == before


@pytest.mark.whisper
def test_whisper_puts_each_word_in_its_own_line_by_name_and_from_a_folder(tmp_path):
    first, second = jaxbss.demo_recording().dry
    x = np.concatenate([first, np.zeros(3 * RATE), second])[None]
    found = result(x, [(0, 0, 7.9), (0, 11, 18.9)])
    lines = transcribe(found, RATE, TINY)
    assert [line[:3] for line in lines] == found.segments
    assert lines[0].text.startswith(("The ferry leaves", "The fairy leaves"))  # they sound the same
    assert lines[0].text.endswith("crossing.")
    assert lines[1].text.startswith("My neighbo") and lines[1].text.endswith("honey.")
    checkpoints.load(TINY).save_pretrained(tmp_path)
    assert transcribe(found, RATE, tmp_path, "English") == lines


@pytest.mark.whisper
def test_a_wrong_language_or_folder_is_named(tmp_path):
    found = result(tones(1, RATE), [])
    with pytest.raises(ValueError, match=r"language must be one .*de, el, en.* got 'xx'"):
        transcribe(found, RATE, TINY, "xx")
    with pytest.raises(ValueError, match="cannot be loaded"):
        transcribe(found, RATE, tmp_path)
