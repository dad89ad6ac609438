"""--set, --channels, --ref-mic, --format and --sync, from the command line to the files."""

import json
import pickle
import re
import wave
from pathlib import Path

import numpy as np
import pytest
import soundfile

import jaxbss
from jaxbss.cli.options import parse_channels
from jaxbss.cli.terminal import worded
from jaxbss.io.audio import open_recording
from jaxbss.io.writer import source_writer
from jaxbss.notes import Channels, Keyword, Message

CHEAP = {"method": "auxiva", "n_iter": 5, "n_fft": 512}


def manifest(folder):
    return json.loads(Path(folder, "jaxbss.json").read_text())


def test_settings_reach_the_recipe_in_any_case(separate, record, sources_in, talk):
    run = separate(record("take.wav"), "--set", "Model=GAUSS", "--set", "n_sources=2")
    assert run.status == 0 and "model=gauss" in run.out
    expected = jaxbss.separate(talk, 16_000, **CHEAP | {"method": jaxbss.auxiva(model="gauss")})
    np.testing.assert_allclose(sources_in("separated/take"), expected, atol=1e-6)
    stored = manifest("separated/take")
    assert (stored["settings"], stored["version"]) == ({"model": "gauss"}, jaxbss.__version__)
    assert "skipped" in separate("take.wav", "--set", "model=gauss", "--sources", "2").out


def test_bases_join_the_other_settings(separate, record, monkeypatch):
    spy = []
    monkeypatch.setattr(
        "jaxbss.separation.long.blocks.separate_blocks",
        lambda _, options, **__: spy.append(options),
    )
    flags = "--method m-ilrma --bases 3 --set gamma=0.02 --set start=separated"
    separate(record("take.wav"), *flags.split())
    assert spy[0].method == jaxbss.m_ilrma(n_basis=3, gamma=0.02, start="separated")


@pytest.mark.parametrize(("flags", "heard_at"), [("", 0), ("--ref-mic 2", 1)])
def test_channels_and_the_reference_count_the_inputs_channels(
    separate, record, sources_in, talk, flags, heard_at
):
    record("take.wav", [np.roll(talk[0], 800), *talk, 0 * talk[0]])
    run = separate("take.wav", "--channels", "1-2", *flags.split())
    assert (run.status, run.err) == (0, "")
    expected = jaxbss.separate(talk, 16_000, ref_mic=heard_at, **CHEAP)
    np.testing.assert_allclose(sources_in("separated/take"), expected, atol=1e-6)


def test_messages_call_a_channel_by_its_number_in_the_input(separate, record, talk):
    x = np.stack([*talk, *talk, 0 * talk[0]])
    x[1, 8000] = np.nan
    record("take.wav", x, subtype="FLOAT")
    assert re.search("channel 1 .*NaN", separate("take.wav", "--channels", "2,0,1").err)
    warning = separate("take.wav", "--channels", "4,2,3").err.splitlines()[-1]
    assert re.search("channel 4 is dead.* channel 2 is the reference", warning)


def test_a_message_is_put_in_the_commands_terms():
    channels = parse_channels(" 6, 1–3")
    assert channels == (6, 1, 2, 3)
    cure = Message(
        "use --channels ", Channels([0, 1, 2], True), ", or ", Keyword("ref_mic", "best")
    )
    message = Message("channel 1.wav: of 4 channels, ", Channels([0, 3]), " lag by 2 ms: ", cure)
    assert message == (
        'channel 1.wav: of 4 channels, 0, 3 lag by 2 ms: use --channels 0-2, or ref_mic="best"'
    )
    from_worker = pickle.loads(pickle.dumps(ValueError(message))).args[0]
    assert from_worker == message
    assert worded(from_worker, channels) == (
        "channel 1.wav: of 4 channels, 6, 3 lag by 2 ms: use --channels 6,1,2, or --ref-mic best"
    )


@pytest.mark.parametrize("name", ["n_fft.wav", "channel 1 left.wav"])
def test_a_files_name_is_never_reworded(separate, record, talk, name):
    files = record("first.wav", jaxbss.demo_recording().mixture[0]), record(name, talk[0, :800])
    run = separate("--stack", "--sync", *files, "--channels", "1,0")
    assert run.status == 2 and f": {name} is too short" in run.err


def test_each_track_of_a_call_is_kept_at_its_best_microphone(separate, record, sources_in):
    voices = jaxbss.demo_recording().dry[:, :32_000]
    record("call.wav", [0 * voices[0], *voices], subtype="FLOAT")
    run = separate("call.wav", "--channels", "1,2", "--ref-mic", "Best", "--report")
    heard_at = [int(n) for n in re.search(r"note: .* channels (\d), (\d)\n", run.err).groups()]
    assert sorted(heard_at) == [1, 2]
    images = np.asarray(jaxbss.separate(voices, 16_000, ref_mic=None, **CHEAP))
    expected = images[[0, 1], np.subtract(heard_at, 1)]
    np.testing.assert_allclose(sources_in("separated/call"), expected, atol=1e-5)
    page = Path("separated/call/report.html").read_text()
    assert re.findall(r"Mixture <small>channel (\d)", page) == ["1", "2"]
    assert re.findall(r"Source \d <small>at channel (\d)", page) == list(map(str, heard_at))


@pytest.mark.parametrize(
    ("name", "subtype"),
    [("wav", "FLOAT"), ("wav16", "PCM_16"), ("wav24", "PCM_24"), ("flac", "PCM_24")],
)
def test_every_format_keeps_the_time_reference_and_its_bytes(separate, talk, name, subtype):
    tracks = [Path("left.wav"), Path("right.wav")]
    with source_writer(tracks, talk.shape[1], 16_000, "wav", time_reference=2**33) as writer:
        writer.append(talk)
    for output in ("first", "second"):
        assert separate("--stack", *map(str, tracks), "--format", name, "-o", output).status == 0
    assert manifest("first/left") == manifest("second/left")
    paths = sorted(Path("first/left").glob("source_*"))
    assert {soundfile.info(path).subtype for path in paths} == {subtype}
    with open_recording(*paths) as result:
        assert result.time_reference == 2**33
        np.testing.assert_allclose(result.read(0, 32_000).sum(0), talk[0], atol=1e-4)


def test_loud_sources_are_turned_down_for_16_bits(separate, record, talk):
    run = separate(record("take.wav", 10 * talk, subtype="FLOAT"), "--format", "wav16")
    assert run.status == 0 and "turned down" in run.err
    with wave.open("separated/take/source_1.wav") as file:
        assert (file.getsampwidth(), file.getnframes()) == (2, talk.shape[1])


def test_sync_says_what_it_found_and_covers_both_files(separate, record, sources_in):
    left, right = jaxbss.demo_recording().mixture
    first, late = left[:112_000], right[8000:]
    run = separate("--stack", "--sync", record("a.wav", first), record("b.wav", late))
    assert run.status == 0
    assert re.search(r"note: .* b.wav started 0.(500|499) s after a.wav", run.err)
    assert "a.wav was not recording for 1.00 s" in run.err
    assert sources_in("separated/a").shape[1] == pytest.approx(128_000, abs=16)
    assert sources_in("separated/a")[:, 112_100:].sum(0).var() > 0.9 * right[112_100:].var()
    expected = jaxbss.separate(jaxbss.synchronize([first, late], 16_000).signals, 16_000, **CHEAP)
    np.testing.assert_allclose(sources_in("separated/a"), expected, atol=1e-5)
    assert "skipped" in separate("--stack", "--sync", "a.wav", "b.wav").out
    assert "other options (--sync)" in separate("--stack", "a.wav", "b.wav").err


def test_stacked_files_that_are_out_of_step_are_lined_up(separate, record, sources_in):
    left, right = jaxbss.demo_recording().mixture
    files = record("a.wav", left[:-3200]), record("b.wav", right[3200:])
    assert re.search("warning: .* lined up as --sync does", separate("--stack", *files).err)
    assert "lined up as" not in separate("--stack", "--sync", *files, "-o", "asked").err
    np.testing.assert_array_equal(sources_in("separated/a"), sources_in("asked/a"))


def test_by_default_both_sides_of_a_call_are_kept(separate, record, sources_in):
    voices = jaxbss.demo_recording().dry[:, :32_000]
    run = separate(record("call.wav", voices, subtype="FLOAT"))
    assert "the sources are heard at channels" in run.err and "warning" not in run.err
    np.testing.assert_allclose(sources_in("separated/call").sum(0), voices.sum(0), atol=1e-5)
    assert "other options (--ref-mic)" in separate("call.wav", "--ref-mic", "0").err


def test_sync_refuses_files_that_are_not_of_one_event(separate, record):
    one, other = jaxbss.demo_recording().dry
    run = separate("--stack", "--sync", record("a.wav", one), record("b.wav", other))
    assert run.status == 2 and "not seem to be recordings of one event" in run.err
    assert not Path("separated").exists()
