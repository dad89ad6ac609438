"""Each method against the fastest peer, and against this machine's limits."""

import re
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxbss
from experiments.benchmark.timing import best, recording, seconds
from experiments.peers import peers
from jaxbss.catalogue import CATALOGUE
from jaxbss.core.recipes import build
from jaxbss.kernels.lengths import ROUND_FRAMES

N_ITER, N_BASIS, N_FFT = 100, 10, 1024
RIVALS = {
    "auxiva": "auxiva",
    "ilrma": "ilrma",
    "m_ilrma": "ilrma",
    "fastmnmf": "fastmnmf",
    "mnmf": "mnmf",
}
PEER_PATIENCE = 3  # seconds; a slower peer runs fewer iterations, and its time is scaled up
ROUNDS = {"mnmf": 1, "fastmnmf": 2}
Row = dict[str, Any]


@partial(jax.jit, static_argnames="n_iter")
def solve(algo: jaxbss.Algorithm, X: jax.Array, n_iter: int = N_ITER) -> jax.Array:
    state = jaxbss.run(algo, algo.init(X, jax.random.key(0)), X, n_iter)
    return algo.images(state, X, [0])


def spectrogram(n_channels: int, duration: float = 8) -> jax.Array:
    return jaxbss.stft(recording(n_channels, duration), N_FFT, N_FFT // 2)


def against_peers(channels: list[int]) -> Iterator[Row]:
    flops_limit, bytes_limit = _machine_limits()
    for n_channels in channels:
        X = spectrogram(n_channels)
        for name, rival in RIVALS.items():
            algo, programs = getattr(jaxbss, name)(), []
            compiling = seconds(lambda: programs.append(solve.lower(algo, X).compile()))  # noqa: B023
            # In turns, so that a change in the machine's speed reaches both sides.
            timers = {"ours": partial(best, partial(programs[0], algo, X), 0.5)}
            timers |= _finalists(rival, n_channels)
            rounds = [
                {n: timer() for n, timer in timers.items()} for _ in range(ROUNDS.get(name, 6))
            ]
            times = {n: min(one[n] for one in rounds) for n in timers}
            ours = times.pop("ours")
            peer, theirs = min(times.items(), key=lambda pair: pair[1])
            flops, planes = _work_per_step(name, programs[0].as_text(), n_channels, *X.shape[1:])
            yield {
                "channels": n_channels,
                "method": name,
                "seconds": ours,
                "compile": compiling,
                "fastest peer": peer,
                "its seconds": theirs,
                "ratio": theirs / ours,
                "to pyroomacoustics": times.get("pyroomacoustics", np.nan) / ours,
                "passes": planes,
                "% of arithmetic": 100 * N_ITER * flops / ours / flops_limit,
                "% of traffic": 100 * N_ITER * planes * X[0].size * 4 / ours / bytes_limit,
            }


def against_ilrma() -> Iterator[Row]:
    X = spectrogram(2)
    times = _in_turns({name: partial(solve, build(name), X) for name in CATALOGUE})
    for name, time in times.items():
        yield {"method": name, "seconds": time, "times ILRMA's": time / times["ilrma"]}


def against_length() -> Iterator[Row]:
    for name in RIVALS:
        algo = getattr(jaxbss, name)()
        times = _in_turns({f"{n} s": partial(solve, algo, spectrogram(2, n)) for n in (8, 80, 240)})
        ratios = {
            "80 to 8": times["80 s"] / times["8 s"],
            "240 to 80": times["240 s"] / times["80 s"],
        }
        yield {"method": name, **times, **ratios}


def machine() -> Iterator[Row]:
    flops, traffic = _machine_limits()
    yield {"matrix products, GFLOP/s": flops / 1e9, "traffic over 1 MB arrays, GB/s": traffic / 1e9}


def _in_turns(calls: dict[str, Callable[[], Any]]) -> dict[str, float]:
    """Each call's least time. The first turn compiles."""
    rounds = [{name: best(call, 1) for name, call in calls.items()} for _ in range(3)]
    return {name: min(one[name] for one in rounds) for name in calls}


@cache
def _finalists(method: str, n_channels: int) -> dict[str, Callable[[], float]]:
    """Timers of the peers that are near the best in a trial, and of pyroomacoustics in stereo."""
    X = np.asarray(spectrogram(n_channels))
    timers, estimates = {}, {}
    for name, peer in peers(method, n_channels).items():
        call = partial(peer, X, n_channels, N_BASIS)
        # The first iteration also loads code and faults in memory, so it is not the one timed.
        first = seconds(partial(call, 1))
        fixed = seconds(partial(call, 0))
        each = max((first if first > 10 else seconds(partial(call, 1))) - fixed, 1e-3)
        n_iter = min(max(int(PEER_PATIENCE / each), 1), N_ITER)
        timers[name] = partial(_scaled_time, call, n_iter, fixed)
        estimates[name] = timers[name]() if n_iter > 1 else fixed + N_ITER * each
    chosen = {name for name, time in estimates.items() if time < 1.3 * min(estimates.values())}
    chosen |= {"pyroomacoustics"} & set(timers) if n_channels == 2 else set()
    return {name: timers[name] for name in sorted(chosen)}


def _scaled_time(call: Callable[[int], Any], n_iter: int, fixed: float) -> float:
    return fixed + (seconds(partial(call, n_iter)) - fixed) * N_ITER / n_iter


@cache
def _machine_limits() -> tuple[float, float]:
    """FLOP/s of a large matrix product, and bytes/s of a loop that updates an array in place."""
    square, plane = jnp.ones((2048, 2048)), jnp.ones((2, 513, 251))
    product = jax.jit(partial(jnp.matmul, precision="highest"))
    stream = jax.jit(lambda a, b: jax.lax.fori_loop(0, 1000, lambda _, a: a * b + 1, a))
    return (
        2 * 2048**3 / best(partial(product, square, square)),
        1000 * 3 * plane.nbytes / best(partial(stream, plane, plane)),
    )


def _work_per_step(name: str, program: str, m: int, bins: int, frames: int) -> tuple[float, float]:
    """The arithmetic that a step needs, and the planes that its compiled kernels read and write."""
    powers_and_covariances, nmf = 4 * m**3, 14 * N_BASIS * m
    per_point = {
        "auxiva": powers_and_covariances,
        "fastmnmf": powers_and_covariances + nmf + 20 * m**2,
        "mnmf": 3 * (10 * m**3 + 12 * m**2) + nmf,
    }.get(name, powers_and_covariances + nmf)
    points = bins * (frames + -frames % ROUND_FRAMES)
    bodies = dict(re.findall(r"^(?:ENTRY )?(%\S+) \(.*?\{\n(.*?)^\}", program, re.M | re.S))
    loop = re.search(rf'body=(%[^,\s]+).*"known_trip_count":\{{"n":"{N_ITER}"', program)
    return per_point * bins * frames, _planes(bodies, loop[1], points) if loop else np.nan


def _planes(bodies: dict[str, str], name: str, points: int) -> float:
    """Each kernel's large operands and result, in planes, through the loops inside a step."""
    sizes, count = {}, 0.0
    for target, rest in re.findall(r"(%\S+) = (.*)", bodies[name]):
        shape = re.match(r"(f32|c64)\[([\d,]+)\]", rest)
        size = int(np.prod([int(n) for n in shape[2].split(",")])) if shape else 0
        sizes[target] = (
            size / points * (1 + (shape[1] == "c64")) if size and size % points == 0 else 0
        )
        if inner := re.search(r'body=(%[^,\s]+).*"known_trip_count":\{"n":"(\d+)"', rest):
            count += int(inner[2]) * _planes(bodies, inner[1], points)
        elif kernel := re.search(r" (?:fusion|dot|copy)\(([^)]*)\)", rest):
            count += sizes[target] + sum(
                sizes.get(o, 0) for o in re.findall(r"%[^,\s]+", kernel[1])
            )
    return count
