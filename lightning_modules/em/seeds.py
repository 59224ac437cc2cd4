"""Every random number of a fit follows from one seed and the iteration, so there is no state to lose."""

from numbers import Integral
from typing import Any

import numpy as np


def check_seed(seed: Any) -> int:
    if isinstance(seed, bool) or not isinstance(seed, Integral) or not 0 <= int(seed) < 2**64:
        raise ValueError(f"seed must be a whole number from 0 to 2**64 - 1, not {seed!r}.")
    return int(seed)


def iteration_seed(seed: int, iteration: int) -> int:
    return int(np.random.default_rng([seed, iteration]).integers(2**62))
