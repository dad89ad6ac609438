import os
from pathlib import Path

import numpy as np
import pytest
import soundfile

import jaxbss
from jaxbss.separation.long.blocks import Block, separate_blocks

PAIR = ["jaxbss.json", "source_1.wav", "source_2.wav"]


def listing(folder):
    return sorted(os.listdir(folder))


def test_the_files_hold_the_result_of_the_library(separate, record, sources_in, talk):
    run = separate(record("take.wav"))
    assert (run.status, run.err) == (0, "")
    choice, last = run.out.splitlines()
    assert "auxiva" in choice.lower() and "512" in choice
    assert last.endswith("separated/take")
    assert listing("separated/take") == PAIR
    expected = jaxbss.separate(talk, 16_000, method="auxiva", n_iter=5, n_fft=512)
    np.testing.assert_allclose(sources_in("separated/take"), expected, atol=1e-6)


def test_every_flag_reaches_the_library(command, record, monkeypatch):
    spy = []
    monkeypatch.setattr(
        "jaxbss.separation.long.blocks.separate_blocks",
        lambda *given, **_: spy.append(given[-1]._asdict()),
    )
    flags = "--sources 2 --iterations 3 --n-fft 64 --hop-length 16 --bases 4 --ref-mic 1 --seed 7"
    command("separate", record("take.wav"), *flags.split())
    sizes = {"n_sources": 2, "n_iter": 3, "n_fft": 64, "hop_length": 16, "n_basis": 4}
    assert spy == [{"method": "auto", "ref_mic": 1, "seed": 7, "order": "loudest-first", **sizes}]


def test_lossless_forms_and_stacked_files_give_one_result(separate, record, sources_in, talk):
    for name in ["a.WAV", "b.rf64", "c.w64", "d.FLAC", "e.aiff", "f.caf"]:
        record(f"in/{name}")
    record("in/g.wav", format="WAVEX", subtype="PCM_24")
    assert separate("in").out.endswith("7 of 7 recordings are separated in separated\n")
    assert separate("--stack", record("h.wav", talk[0]), record("i.wav", talk[1])).status == 0
    for stem in "bcdefgh":
        np.testing.assert_array_equal(sources_in(f"separated/{stem}"), sources_in("separated/a"))


@pytest.mark.parametrize(
    ("name", "form"),
    [
        ("take.mp3", {"rate": 44_100}),
        ("take.ogg", {"rate": 22_050}),
        ("take.opus", {"rate": 48_000, "format": "OGG", "subtype": "OPUS"}),
        ("take.wav", {"rate": 8000, "subtype": "PCM_U8"}),
        ("take.wav", {"rate": 96_000}),
    ],
)
def test_sources_add_up_to_the_file_at_its_rate(separate, record, sources_in, name, form):
    assert separate(record(name, **form)).status == 0
    assert soundfile.info("separated/take/source_1.wav").samplerate == form["rate"]
    mixture = soundfile.read(name)[0][:, 0]
    np.testing.assert_allclose(sources_in("separated/take").sum(axis=0), mixture, atol=1e-4)


def test_stacked_files_may_differ_a_little_in_length(separate, record, sources_in, talk):
    run = separate("--stack", record("l.wav", talk[0]), record("r.wav", talk[1, :-50]))
    assert run.status == 0 and "differ in length by 50 samples" in run.err
    assert sources_in("separated/l").shape == talk.shape


def test_loud_sources_are_not_clipped(separate, record, sources_in, talk):
    run = separate(record("take.wav", 10 * talk, subtype="FLOAT"))
    assert "above full scale" in run.err
    np.testing.assert_allclose(sources_in("separated/take").sum(axis=0), 10 * talk[0], atol=1e-3)


def test_silence_gives_silence_a_warning_and_a_report(separate, record, sources_in, talk):
    run = separate(record("take.wav", 0 * talk), "--report")
    assert run.status == 0 and "warning: take.wav" in run.err
    assert not sources_in("separated/take").any()
    assert "Warning: " in Path("separated/take/report.html").read_text()


def test_a_dead_channel_and_the_count_of_sources_are_mentioned(separate, record, sources_in, talk):
    run = separate(record("take.wav", [0 * talk[0], *talk]))
    assert run.status == 0
    assert "3 sources are assumed" in run.err and "--sources" in run.err
    assert "channel 0" in run.err.lower()
    np.testing.assert_allclose(sources_in("separated/take").sum(axis=0), talk[0], atol=1e-4)

    run = separate("take.wav", "--sources", "2", "--overwrite")
    assert "assumed" not in run.err
    assert listing("separated/take") == PAIR


def test_blocks_are_joined_and_their_warnings_said_once(
    separate, record, sources_in, talk, monkeypatch
):
    def in_two_blocks(*arguments, **options):
        for half in (0, 1):
            (block,) = separate_blocks(*arguments, **options)
            yield Block(np.split(block.sources, 2, axis=1)[half], block.details)

    monkeypatch.setattr("jaxbss.separation.long.blocks.separate_blocks", in_two_blocks)
    run = separate(record("take.wav", [0 * talk[0], *talk]))
    assert run.err.count("warning") == 1 and "first of 2 blocks" in run.out
    np.testing.assert_allclose(sources_in("separated/take").sum(axis=0), talk[0], atol=1e-4)


def test_a_bad_file_is_reported_and_the_rest_go_on(separate, record, talk):
    record("in/a.wav", talk[0])
    record("in/b.wav", talk[[0, 0]])
    record("in/c.wav")
    run = separate("in", "missing.wav")
    assert (run.status, run.err.count("error: ")) == (1, 3)
    assert listing("separated") == ["c"]


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("[red]réunion[bold] <b> {0} %s", "[red]réunion[bold] <b> {0} %s"),
        ("a\x1b[2J\n\u202eb\udce9", r"a\x1b[2J\n\u202eb\udce9"),
    ],
)
def test_names_stay_text(separate, record, name, shown):
    run = separate(record(f"{name}.wav"), f"no {name}")
    assert listing(f"separated/{name}") == PAIR
    assert f"separated/{shown}\n" in run.out and f"error: no {shown}: " in run.err
    assert "\x1b" not in separate(f"--{name}").err


def test_a_log_gets_progress_with_the_time_left(separate, record, monkeypatch):
    monkeypatch.setattr("jaxbss.cli.terminal.SECONDS_BETWEEN_LINES", 0)
    assert "50% done, 0:0" in separate(record("a.wav"), record("b.wav")).err
