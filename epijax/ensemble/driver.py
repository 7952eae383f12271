"""Takes a block of runs to its end in short slices, so that Ctrl-C is heard between them."""

import time
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from epijax.ensemble.blocks import checkpoint
from epijax.ensemble.compiling import compiled
from epijax.kernels import lanes

_SLICE = 0.15  # seconds


def _slice(
    stepper: lanes.Stepper, work: lanes.Work, starts: Any, times: Array, count: Any, bursts: Any
) -> tuple[lanes.Work, Array]:
    work = lanes.resume(stepper, work, starts, times, count, bursts)
    return work, jnp.stack([lanes.unfinished(work, count), work.status.max()])


_resume = compiled(_slice, donate=["work"], one_thread=True)


class Driver:
    """Learns how many bursts make a slice. Keep one for all the blocks of a job."""

    def __init__(self, bursts: int = 16) -> None:
        self.bursts = bursts
        # Once glibc has freed a large array, it keeps smaller ones for reuse. Until then it returns
        # each block's memory to the system, and short runs lose a fifth of their time to new pages.
        np.empty(30 * 2**20, np.uint8)

    def __call__(
        self,
        stepper: lanes.Stepper,
        work: lanes.Work,
        starts: Any,
        times: Any,
        count: int,
        *,
        stop_at_failure: bool = True,
    ) -> lanes.Work:
        """Finish the first `count` runs of `work`, which is from `lanes.begin` and is used up."""
        while True:
            bursts, began = self.bursts, time.perf_counter()
            work, news = _resume(stepper, work, starts, times, np.int32(count), np.int32(bursts))
            left, failure = np.asarray(news).tolist()
            if not left or (failure and stop_at_failure):
                return work
            checkpoint(count - left)
            growth = min(_SLICE / (time.perf_counter() - began + 1e-6), 32)
            self.bursts = int(min(max(bursts * growth, 1), 2**24))
