from itertools import islice

import av
import numpy as np
import pytest

import jaxbss
from experiments.quality.scenes import scenes
from jaxbss.cli.jobs.job import require_separable
from jaxbss.io.audio import open_recording, read_audio
from jaxbss.signal.faults.scan import scan_channels, screen_channels


@pytest.fixture
def scan(save, monkeypatch):
    monkeypatch.setattr("jaxbss.signal.faults.scan.READ", 6000)

    def scan(channels):
        with open_recording(save("take.wav", np.stack(channels), subtype="FLOAT")) as recording:
            require_separable(scan_channels(recording, lossy=recording.lossy))

    return scan


@pytest.mark.parametrize("value", [np.nan, -np.inf])
def test_a_broken_sample_in_a_late_block_is_located(scan, mixture, value):
    broken = mixture.copy()
    broken[1, 40_000] = value
    with pytest.raises(ValueError, match=r"sample 40000 \(2\.500 s\) of channel 1"):
        scan(broken)


@pytest.mark.parametrize(("gain", "noise"), [(1, 0), (-0.3, 0), (1, 1e-7), (0, 0)])
@pytest.mark.parametrize("level", [1e-8, 1, 32768])
def test_one_signal_is_refused(scan, mixture, gain, noise, level):
    copy = gain * mixture[0] + noise * np.random.default_rng(0).normal(size=mixture.shape[1])
    with pytest.raises(ValueError, match="one signal"):
        scan([level * mixture[0], level * copy])


@pytest.mark.parametrize("dither", [0, 1])
def test_rounding_to_16_bits_does_not_hide_one_signal(scan, mixture, dither):
    noise = dither * np.random.default_rng(0).triangular(-1, 0, 1, mixture.shape)
    scan(np.round(0.01 * mixture * 2**15 + noise) / 2**15)
    copies = np.stack([0.1 * mixture[0], 0.03 * mixture[0]])
    with pytest.raises(ValueError, match="one signal"):
        scan(np.round(copies * 2**15 + noise) / 2**15)


def test_only_the_whole_recording_counts(scan, mixture):
    left, right = mixture
    late = np.arange(len(left)) >= 24_000
    scan([left, np.where(late, 0.5 * left, left)])
    scan([left * late, right * late])
    with pytest.raises(ValueError, match="one signal"):
        scan([left * late, left * late])


def test_a_dead_channel_is_refused_only_when_one_is_left(scan, mixture):
    left, right = mixture
    scan([0 * left, left, right])
    scan([left + 0.2, 0.03 * right])
    with pytest.raises(ValueError, match="all but channel 1 are dead"):
        scan([0 * left, left, 0 * right])


def test_one_microphone_beside_hiss_is_refused(scan, mixture):
    hiss = np.random.default_rng(0).normal(0, 0.01, mixture.shape[1])
    scan([*mixture, hiss])
    with pytest.raises(ValueError, match="all but channel 1 are dead or hold only hiss"):
        scan([hiss, mixture[0]])
    with pytest.raises(ValueError, match="mono saved as stereo"):
        scan([mixture[0], hiss, mixture[0]])


@pytest.mark.parametrize(
    ("codec", "suffix"), [("aac", "m4a"), ("libopus", "opus"), ("libmp3lame", "mp3")]
)
@pytest.mark.parametrize("saved_as", [None, "PCM_16", "FLOAT"])
def test_a_lossy_codec_does_not_hide_one_signal(tmp_path, save, mixture, codec, suffix, saved_as):
    def scan(x):
        path = tmp_path / f"take.{suffix}"
        with av.open(path, "w") as file:
            stream = file.add_stream(codec, rate=48_000, layout="stereo", bit_rate=96_000)
            frame = av.AudioFrame.from_ndarray(
                np.ascontiguousarray(x, np.float32), "fltp", "stereo"
            )
            frame.sample_rate = 16_000
            file.mux([*stream.encode(frame), *stream.encode(None)])
        path = save("take.wav", *read_audio(path), subtype=saved_as) if saved_as else path
        with open_recording(path) as recording:
            require_separable(scan_channels(recording, lossy=recording.lossy))

    talkers = jaxbss.demo_recording().dry[:, : mixture.shape[1]]
    scan(mixture)
    scan(np.array([[1, 0.8], [0.8, 1]]) @ talkers)
    for gain in (1, 0.7, 0.5, -0.9):
        with pytest.raises(ValueError, match="mono saved as stereo"):
            scan(np.stack([mixture[0], gain * mixture[0]]))


def test_lossless_channels_that_differ_by_little_are_not_taken_for_a_codecs(scan, mixture):
    a, b = jaxbss.demo_recording().dry[:, : mixture.shape[1]]
    scan([a + 0.97 * b, 0.97 * a + b])
    scan([a + 0.01 * b, 0.7 * a + 0.03 * b])
    scan([a + 0.02 * b, a + 0.02 * np.roll(b, 5)])
    scan([mixture[0], 1e-3 * mixture[1]])


def test_two_seconds_at_close_microphones_are_not_taken_for_coded_mono(scan, data):
    x = next(islice(scenes(data, "lengths", "held-out"), 3, None)).mixture
    assert x.shape == (2, 32_000) and np.corrcoef(x)[0, 1] > 0.97
    scan(x)


@pytest.mark.parametrize(
    ("line", "seconds"),
    [("separate", 2), ("separate", 60), ("separate --set model=gauss", 60), ("talkers", 2)],
)
def test_a_command_screens_its_recording_once(command, record, talk, monkeypatch, line, seconds):
    screened = []

    def counted(reader, *arguments):
        screened.append(reader.n_samples)
        return screen_channels(reader, *arguments)

    monkeypatch.setattr("jaxbss.signal.faults.scan.screen_channels", counted)
    x = np.tile(talk[:, ::4], seconds // 2)
    hiss = np.random.default_rng(0).normal(0, 0.01, x.shape[1])
    cheap = "--method auxiva --iterations 1 --n-fft 256 --sources 2" * line.startswith("separate")
    run = command(*line.split(), record("take.wav", [*x, hiss], 4000), *cheap.split())
    assert run.status == 0 and ("blocks" in run.out) == (seconds > 41)
    assert screened == [x.shape[1]]
