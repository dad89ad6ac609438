import itertools

import jax
import numpy as np
import pytest
import soundfile
from scipy.spatial.transform import Rotation

import jaxbss
from experiments.rooms import SimulatedRoom, play
from tests.people import RATE, heard

pytestmark = [pytest.mark.usefixtures("unoptimised"), pytest.mark.xdist_group("localization")]
RING = 0.05 * np.array([[0, 1, 0], [1, 0, 0], [0, -1, 0], [-1, 0, 0]])


def off(found, truth):
    return abs((np.asarray(found) - truth + 180) % 360 - 180)


def plane_wave(positions, azimuth, elevation=0):
    a, e = np.radians([azimuth, elevation])
    early = positions @ [np.cos(a) * np.cos(e), np.sin(a) * np.cos(e), np.sin(e)] / 343
    sound = np.random.default_rng(0).normal(size=(1, 65, 40))
    return sound * np.exp(2j * np.pi * np.outer(early, np.linspace(0, RATE / 2, 65)))[..., None]


def test_talkers_in_a_room_are_found_with_and_without_masks():
    # The room counts its degrees from y towards x.
    room, truth = SimulatedRoom(0.35, (0, 90, 180, 270), (-70, 27), radius=0.05), [160, 63]
    images = play(jaxbss.demo_recording().dry[:, :64_000], room.responses())
    X, power = jaxbss.stft(heard(images, 25), 512), abs(jaxbss.stft(images[:, 0], 512)) ** 2
    masks = power[:1] > power[1:]
    assert off(jaxbss.locate(X, RING, RATE, masks=np.vstack([masks, ~masks])), truth).max() < 5
    assert off(np.sort(jaxbss.locate(X, RING[:, :2], RATE, n_sources=2))[::-1], truth).max() < 5


@pytest.mark.parametrize(("azimuth", "elevation"), [(0.3, 0), (123.4, 0), (359, 30), (270.9, 45)])
def test_a_plane_wave_is_found_between_the_points_of_the_grid(azimuth, elevation):
    X = plane_wave(RING, azimuth, elevation)
    (found,) = jaxbss.locate(X, RING + np.array([[3, 2, 1]]), RATE)
    assert 0 <= found < 360 and off(found, azimuth) < 0.2


def test_an_array_may_be_larger_than_its_positions_say():
    assert off(jaxbss.locate(plane_wave(2.4 * RING, 17), 2 * RING, RATE), 17) < 1


@pytest.mark.parametrize(
    ("along", "azimuth", "expected"),
    [((1, 0), 65, 65), ((1, 0), 295, 65), ((-1, 0), 295, 65), ((0, 1), 10, 170), ((1, 1), 0, 90)],
)
def test_a_line_gives_the_mirror_image_on_its_own_side(along, azimuth, expected):
    line = np.outer([0, 0.03, 0.05, 0.11], (*along, 0))
    assert off(jaxbss.locate(plane_wave(line, azimuth), line, RATE), expected) < 0.5


SQUARE = 0.04 * np.array([[1, 1, 0], [1, -1, 0], [-1, -1, 0], [-1, 1, 0]])
LINE = np.outer([0, 0.03, 0.05, 0.11], [1, 0, 0])
LIFT = np.outer([1, -1, 1, -1], [0, 0, 1])


def turned(positions, axes, *degrees):
    return Rotation.from_euler(axes, degrees, degrees=True).apply(positions)


@pytest.mark.parametrize(
    ("positions", "azimuths", "elevations"),
    [
        (turned(SQUARE, "xz", 35, 0), range(5, 360, 30), [0]),
        (turned(SQUARE, "xz", 70, 50), range(5, 360, 30), [0]),
        (turned(SQUARE, "xz", 90, 0), range(15, 180, 30), [-40, 0, 25]),
        (turned(SQUARE, "xz", 90, 90), range(105, 270, 30), [25, 60]),
        (turned(SQUARE + 0.04 * LIFT, "xz", 20, 10), range(5, 360, 50), [-70, 0, 25]),
        (turned(SQUARE + 0.001 * LIFT, "xz", 90, 10), range(5, 360, 50), [-30, 25]),
        (turned(SQUARE * [1, 0.05, 1], "xz", 0, 70), range(5, 360, 50), [0, 25]),
        (turned(LINE, "yz", 40, 0), range(15, 180, 30), [0]),
    ],
    ids=["tilted", "steep", "wall", "wall along y", "solid", "thin", "narrow", "tilted line"],
)
def test_any_array_finds_a_source_on_or_off_its_plane(positions, azimuths, elevations):
    for azimuth, elevation in itertools.product(azimuths, elevations):
        X = plane_wave(positions, azimuth, elevation)
        assert off(jaxbss.locate(X, positions, RATE), azimuth) < 1


def test_a_plane_gives_the_mirror_image_on_its_own_side_or_nearer_to_level():
    wall, tilted = turned(SQUARE, "xz", 90, 0), turned(SQUARE, "xz", 45, 0)
    assert off(jaxbss.locate(plane_wave(wall, 300, 25), wall, RATE), 60) < 1
    # This mirror swaps y and z.
    assert off(jaxbss.locate(plane_wave(tilted, 0, 50), tilted, RATE), 50) < 1


@pytest.mark.parametrize(("hertz", "snr"), [(1000, 30), (310, 30), (1717, 5), (1015, 200)])
def test_a_tone_is_found_in_noise_and_without(hertz, snr):
    rng, time = np.random.default_rng(0), np.arange(RATE) / RATE
    for positions in (SQUARE, turned(SQUARE, "xz", 90, 0)):
        for azimuth in (35, 70, 140):
            early = positions @ turned([1, 0, 0], "yz", -20, azimuth) / 343
            x = 2**0.5 * np.sin(2 * np.pi * hertz * (time + early[:, None]))
            X = jaxbss.stft(x + 10 ** (-snr / 20) * rng.normal(size=x.shape), 512)
            assert off(jaxbss.locate(X, positions, RATE), azimuth) < 3


def test_a_talker_is_found_beside_a_louder_whine():
    voice = jaxbss.demo_recording().dry[0, RATE : 2 * RATE]
    early = np.outer(SQUARE @ turned([1, 0, 0], "yz", 0, 70) / 343, np.fft.rfftfreq(RATE, 1 / RATE))
    x = np.fft.irfft(np.fft.rfft(voice) * np.exp(2j * np.pi * early)) / voice.std()
    whine = 3 * np.sin(2 * np.pi * 1500 * (np.arange(RATE) / RATE + SQUARE[:, :1] / -343))
    assert off(jaxbss.locate(jaxbss.stft(x + whine, 512), SQUARE, RATE), 70) < 3


def test_the_scales_of_the_spectrogram_and_of_each_mask_do_not_matter():
    masks = np.float32([np.arange(40) < 20, np.arange(40) >= 20])[:, None]
    X = masks[0] * plane_wave(RING, 41) + masks[1] * plane_wave(RING, 203)
    for level, scales in ((1e-20, [1e-25, 1]), (1e15, [1e-6, 1e25])):
        scaled = masks * np.float32(scales)[:, None, None]
        assert off(jaxbss.locate(level * X, RING, RATE, masks=scaled), [41, 203]).max() < 0.2


def test_it_runs_under_vmap_and_grad_and_is_finite_for_silence():
    def azimuth(X, positions):
        return jaxbss.locate(X, positions, RATE)[0]

    batch = np.stack([plane_wave(RING, 40.5), plane_wave(RING, 200.5), np.zeros((4, 65, 40))])
    found, slopes = jax.jit(jax.vmap(jax.value_and_grad(azimuth, (0, 1)), (0, None)))(batch, RING)
    assert off(found[:2], [40.5, 200.5]).max() < 0.2
    assert all(np.isfinite(part).all() for part in (found, *slopes))
    # Turning the array by a radian turns the direction with it.
    turn = np.cross([0, 0, 1], RING)
    assert (slopes[1][0] * turn).sum() == pytest.approx(np.degrees(1), rel=0.05)


@pytest.mark.parametrize(("name", "side"), [("clean", 0.18), ("noisy", 0.21)])
def test_the_angles_between_real_loudspeakers(name, side, data):
    x, rate = soundfile.read(data / f"real/loudspeakers/3_{name}-3source090180.flac")
    corners = np.radians([0, 120, 240])
    triangle = side / 3**0.5 * np.stack([np.cos(corners), np.sin(corners)], 1)
    found = jaxbss.locate(jaxbss.stft(x.T, 1024), triangle, rate, n_sources=3)
    angles = np.sort(off(found, np.roll(found, 1)))
    assert abs(angles - [90, 90, 180]).max() < 10


@pytest.mark.parametrize(
    ("positions", "options", "message"),
    [
        (RING.T, {}, "transpose"),
        (RING[:3], {}, "4 channels"),
        (1000 * RING, {}, "in metres"),
        (RING * np.nan, {}, "finite"),
        (np.outer(range(4), [0, 0, 1]), {}, "differ in x or y"),
        (RING, {"n_sources": 0}, "at least 1"),
        (RING, {"n_sources": 3, "masks": np.ones((2, 65, 40))}, r"\(3, 65, 40\)"),
    ],
)
def test_refusals(positions, options, message):
    with pytest.raises(ValueError, match=message):
        jaxbss.locate(plane_wave(RING, 0), positions, RATE, **options)
