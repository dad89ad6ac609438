"""Whether the work goes to an accelerator whole, and how much of it fits there at once."""

import jax

from jaxbss.kernels import lengths

UNREPORTED_MEMORY = 2**32  # bytes, for a device that gives no limit of its own, as a CPU
# Of the device's memory, for a step that could also go in turns. It leaves room for a batch.
STEP_SHARE = 1 / 16


def on_accelerator() -> bool:
    """If so, one program does all that NumPy does around the programs of a CPU."""
    return not lengths.is_on_cpu()


def device_memory() -> int:
    """The bytes that JAX may use on each device."""
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", UNREPORTED_MEMORY)


def rows_at_once(bytes_per_row: int) -> int:
    """Of independent rows. A CPU is fastest on as few as stay in its cache."""
    return max(int(STEP_SHARE * device_memory() / bytes_per_row), 1) if on_accelerator() else 1
