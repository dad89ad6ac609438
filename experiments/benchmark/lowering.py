"""The size of the programs that a GPU must compile. It is counted on any machine.

To count another version of jaxbss, run this file by its path, with that version on PYTHONPATH.
"""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import nullcontext
from functools import cache, partial
from importlib.util import find_spec
from typing import Any
from unittest import mock

import jax

import jaxbss

RATE, SECONDS = 16_000, 8
H100_MEMORY = 60 * 2**30  # the part that JAX takes


def counts(module: str) -> Counter[str]:
    """Each kind of operation in StableHLO's text, as often as XLA has it once calls are inlined."""
    parts = re.split(r"func\.func \w+ @([\w.]+)", module)
    bodies = dict(zip(parts[1::2], parts[2::2], strict=True))

    @cache
    def inside(name: str) -> Counter[str]:
        own = Counter(re.findall(r'= "?(?:stablehlo|chlo)\.(\w+)', bodies[name]))
        del own["constant"]
        return sum(map(inside, re.findall(r"\bcall @([\w.]+)", bodies[name])), own)

    return inside("main")


def for_cuda(method: str, n_channels: int, memory: int = H100_MEMORY) -> str:
    """A traced call of `separate`, with the choices that it makes where JAX has a GPU."""
    call = jax.jit(partial(jaxbss.separate, sample_rate=RATE, method=method, ref_mic=0))
    x = jax.ShapeDtypeStruct((n_channels, SECONDS * RATE), "float32")
    as_on_gpu: Any = nullcontext()
    if find_spec("jaxbss.kernels"):  # version 0.3 makes no such choice
        as_on_gpu = mock.patch.multiple(
            "jaxbss.separation.devices",
            lengths=mock.Mock(is_on_cpu=lambda: False),
            device_memory=lambda: memory,
        )
    with as_on_gpu:
        return jax.export.export(call, platforms=["cuda"])(x).mlir_module()


def sizes() -> Iterator[dict[str, Any]]:
    for method in ("m-ilrma", "auto"):
        for n_channels in (2, 4):
            found = counts(for_cuda(method, n_channels))
            row = {"method": method, "channels": n_channels}
            yield row | {"operations": found.total(), "loops": found["while"]}


if __name__ == "__main__":
    print(*sizes(), sep="\n")
