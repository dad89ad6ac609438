"""Who sits where and how they move, the microphones, and the noise around them."""

from collections.abc import Callable

import numpy as np
import soxr
from numpy.random import Generator
from scipy import fft

from experiments.rooms import SAMPLE_RATE as RATE
from experiments.synthesis import dialogue, noises, sounds
from experiments.synthesis.acoustics import Point, Pose, Room, device
from experiments.synthesis.draws import LENGTH, amplitude, colour, levelled, log_uniform
from experiments.synthesis.material import Material
from jaxbss.kernels.numerics import unit


def draw_kind(odds: dict[str, int], rng: Generator) -> str:
    return str(rng.choice(list(odds), p=np.divide([*odds.values()], sum(odds.values()))))


def draw_voices(
    material: Material, count: int, rng: Generator, seconds: int = 100
) -> list[np.ndarray]:
    """Mostly of one folder, since people who meet tend to be alike. The first comes most."""
    folder = material.voices[max(rng.integers(-2, len(material.voices)), 0)]
    pool = folder if len(folder) >= count else [x for one in material.voices for x in one]
    odds, speed = np.array([len(x) for x in pool]) ** 0.3, log_uniform(rng, 0.88, 1.14)
    chosen = rng.choice(len(pool), count, replace=False, p=odds / odds.sum())
    starts = (rng.integers(max(len(pool[k]) - seconds * RATE, 1)) for k in chosen)
    parts = [
        np.float32(pool[k][at:][: seconds * RATE]) for k, at in zip(chosen, starts, strict=True)
    ]
    return [soxr.resample(x, speed * rng.uniform(0.97, 1.03), 1) for x in parts]


def draw_seats(kind: str, count: int, rng: Generator) -> np.ndarray:
    """From the middle of the table. The last is free."""
    step, reach = 2 * np.pi / count * rng.uniform(0.6, 1), rng.uniform(0.6, 1.8)
    if kind == "bench":
        reach = rng.uniform(1.2, 2.2)
        step = rng.uniform(0.5, 0.8) / reach
    elif kind == "alone":
        reach = log_uniform(rng, 0.3, 2)
    angles = rng.uniform(0, 2 * np.pi) + step * (np.arange(count) + rng.uniform(-0.2, 0.2, count))
    radii = reach * np.exp(rng.normal(0, 0.05 if kind == "bench" else 0.18, count))
    heights = rng.uniform(0.1, 0.5) + rng.normal(0, 0.05, count)
    return np.stack([radii * np.cos(angles), radii * np.sin(angles), heights], 1)


def draw_microphones(kind: str, seats: np.ndarray, rng: Generator) -> tuple[np.ndarray, np.ndarray]:
    if kind not in ("close", "call"):
        many = rng.choice([2, 3, 4, 6, 8], p=[0.42, 0.15, 0.27, 0.08, 0.08])
        many = max(many, 3) if kind == "crowd" else many
        return device(rng, 1 if kind == "mono" or (kind == "nobody" and many == 3) else many)
    seats = seats[: max(2, len(seats) - (kind == "close" and rng.random() < 0.25))]
    seats = np.vstack([seats, -seats])[: max(2, len(seats))]
    away = unit(-seats + rng.normal(0, 0.3, seats.shape))
    return seats + log_uniform(rng, 0.06, 0.55) * away, -away * rng.choice([0, 0.25, 0.45])


def draw_paths(kind: str, seats: np.ndarray, seconds: int, rng: Generator) -> list[Callable]:
    """Some are loudspeakers. The others sway and turn, and lean now and then."""
    times = np.arange(0, seconds + 2, 0.5)
    is_still = rng.random() < (0.5 if kind in ("at once", "crowd", "exchange") else 0.15)
    unrest, focus = (not is_still) * log_uniform(rng, 0.4, 2), rng.uniform(0.15, 0.45)

    def wander(size: float, pace: float, shape: int = 3) -> np.ndarray:
        knots = rng.normal(0, size * unrest, (shape, int(times[-1] / pace) + 2))
        return np.stack([np.interp(times / pace, np.arange(len(row)), row) for row in knots], 1)

    places = np.repeat(seats[:-1, None], len(times), 1)
    if kind == "exchange":
        later = times > rng.uniform(0.3, 0.7) * seconds
        places[:, later] = np.roll(places, 1, 0)[:, later]
    free, walkers = seats[-1], {"alone": 0.5, "restless": 0.25}.get(kind, 0)
    for talker, place in enumerate(places):
        later = times > rng.uniform(0.2, 0.8) * seconds
        if rng.random() < walkers:
            stops = rng.uniform([-2, -2, 0.5], [2, 2, 0.8], (len(times), 3))
            pace = times / rng.uniform(2.5, 12)
            place[:] = np.stack([np.interp(pace, np.arange(len(stops)), x) for x in stops.T], 1)
        elif kind == "restless" and talker and rng.random() < 0.3:
            place[later], places[talker - 1, later] = places[talker - 1, later], place[later]
        elif kind == "restless" and rng.random() < 0.6:
            place[later], free = free, free * rng.uniform(-1.4, -0.6)

    def path(place: np.ndarray) -> Callable[[float], Pose]:
        leans = rng.normal(0, 0.08 * unrest, (len(times), 3)) * [1, 1, 0.4]
        moved = wander(0.012, 3) + leans[np.cumsum(rng.random(len(times)) < 0.025) % len(leans)]
        place = place + moved * (0.3 if kind in ("close", "call") else 1)
        angles = np.arctan2(-place[:, 1], -place[:, 0]) + wander(0.45, 2.5, 1)[:, 0]
        facing: Point = focus * np.stack([np.cos(angles), np.sin(angles), 0 * angles], 1)
        return lambda second: (place[round(2 * second)], facing[round(2 * second)])

    return [path(place) for place in places]


def draw_background(material: Material, room: Room, n_samples: int, rng: Generator) -> np.ndarray:
    """Of unit power: a noise from all sides, often one from a spot, and the microphones' own."""
    speech = [x for folder in material.voices for x in folder]

    def draw() -> np.ndarray:
        x = sounds.noise(rng, speech, material.noises)
        shifts = rng.integers(LENGTH, size=n_samples // LENGTH + 1)
        return np.concatenate([np.roll(x, shift) for shift in shifts])[:n_samples]

    sound = levelled(room.from_all_sides(draw(), rng))
    if rng.random() < 0.6:
        spot = rng.uniform(-2.5, 2.5, 3) * [1, 1, 0.3], np.zeros(3)
        sound += levelled(room.heard(draw(), lambda _: spot)) * amplitude(rng.uniform(-10, 8))
    if rng.random() < 0.15:  # people at other tables, who are not of the party
        others = dialogue.at_once(
            draw_voices(material, rng.integers(3, 6), rng, 20), n_samples, rng
        )
        far = room.heard(others.sum(0), lambda _: (room.size, np.zeros(3)))
        sound += levelled(far) * amplitude(rng.uniform(-12, -3))
    if rng.random() < 0.12:  # wind or a hand, which each microphone has to itself
        gusts = [np.resize(levelled(noises.rumble(rng)), n_samples) for _ in sound]
        sound += gusts * amplitude(rng.uniform(-10, 6) + rng.normal(0, 4, (len(sound), 1)))
    hiss = rng.standard_normal(sound.shape, np.float32)
    return levelled(levelled(sound) + hiss * amplitude(rng.uniform(-35, -8)))


def recorded(parts: np.ndarray, rng: Generator) -> np.ndarray:
    """Through microphones that differ, mostly by little, and now and then a telephone's band."""
    spectra = fft.rfft(parts)
    n_bins, unlike = spectra.shape[-1], rng.uniform(0, 1.5 if rng.random() < 0.85 else 5)
    gains = np.stack([colour(rng, n_bins, 0, unlike) for _ in parts[0]])
    gains *= colour(rng, n_bins, rng.normal(0, 6), 2) * amplitude(
        rng.normal(0, 1.5, (len(gains), 1))
    )
    gains[:, n_bins // 2 :] *= rng.random() > 0.1
    return np.float32(0.05 * fft.irfft(spectra * gains, parts.shape[-1]))
