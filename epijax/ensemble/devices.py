"""The devices of this machine, and how much of their memory a block may take.

Runs never talk to one another and take unequal times, so each device works through blocks of its
own. One array sharded over them all would make every device wait for the slowest.
"""

from typing import Any

import jax


def local_devices() -> list[Any]:
    """The devices to use: all of this process's, or the one that `jax.default_device` names."""
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):
        return list(jax.local_devices(backend=chosen))
    return [chosen]


def places(threads: int) -> list[Any]:
    """What each of so many threads should give to `jax.default_device`."""
    devices = local_devices()
    if len(devices) == 1:  # naming the default device would compile everything a second time
        return [jax.default_device.value] * threads
    return [devices[k % len(devices)] for k in range(threads)]


def block_bytes() -> tuple[int, int]:
    """The usual size of a block's output, and the most that it may take to fill the lanes.

    On a CPU the rows should stay in cache. An accelerator holds about four copies of them.
    """
    devices = local_devices()
    if devices[0].platform == "cpu":
        return 2**23, 2**26
    memory = min((device.memory_stats() or {}).get("bytes_limit", 2**33) for device in devices)
    return memory // 16, memory // 8
