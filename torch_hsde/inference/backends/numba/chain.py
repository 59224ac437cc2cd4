"""`Transitions.filter` and `smooth` as CPU kernels, which spare the dozen calls of torch in each bin."""

from torch_hsde.inference.backends.numba.compiling import Floats, Integers, routine, scalar_kernel


@routine
def _jump(pooled: Floats, jump: Floats, landed: Floats) -> None:
    """`landed = pooled @ jump`, and empties `pooled`."""
    landed.fill(0)
    for source in range(len(pooled)):
        share, pooled[source] = pooled[source], 0
        for target in range(len(landed)):
            landed[target] += share * jump[source, target]


@routine
def _normalize(values: Floats, pooled: Floats) -> float:
    """Gives the sum that `values` had. Stretches of them add up side by side in `pooled`, which is left empty."""
    for first in range(0, len(values), len(pooled)):
        stretch = values[first : first + len(pooled)]
        for index in range(len(stretch)):
            pooled[index] += stretch[index]
    total = pooled.sum()
    pooled.fill(0)
    scale = values.dtype.type(1 / total)
    for state in range(len(values)):
        values[state] *= scale
    return total


@scalar_kernel
def filter_bins(
    leave: Floats, remain: Floats, cluster: Integers, jump: Floats, advance: Floats, pools: Floats, work: Floats,
    likelihoods: Floats, predicted: Floats, filtered: Floats, totals: Floats,
) -> None:  # fmt: skip
    """Fills `filtered` (n, B, S) and `totals` (n, B), and moves `predicted` (B, S) on. `pools` (2, K) must be 0."""
    count, pooled, landed = len(leave), pools[0], pools[1]
    for trial in range(len(predicted)):
        ahead = predicted[trial]
        for step in range(len(likelihoods)):
            now, likelihood = filtered[step, trial], likelihoods[step, trial]
            for state in range(count):
                now[state] = ahead[state] * likelihood[state]
            totals[step, trial] = _normalize(now, pooled)
            for state in range(count):
                pooled[cluster[state]] += now[state] * leave[state]
            _jump(pooled, jump, landed)
            for state in range(count):
                work[state] = landed[cluster[state]] + now[state] * remain[state]
            for state in range(count):
                ahead[state] = work[state] * advance[0, state]
            for shift in range(1, 3):
                later = ahead[shift:]
                for state in range(len(later)):
                    later[state] += work[state] * advance[shift, state]


@scalar_kernel
def smooth_bins(
    leave: Floats, remain: Floats, cluster: Integers, jump: Floats, advance: Floats, pools: Floats, work: Floats,
    likelihoods: Floats, messages: Floats, filtered: Floats,
) -> None:  # fmt: skip
    """Smooths `filtered` (n, B, S) in place, and moves `messages` (B, S) back. `jump` is transposed."""
    count, pooled, landed = len(leave), pools[0], pools[1]
    for trial in range(len(messages)):
        message = messages[trial]
        for step in range(len(likelihoods) - 1, -1, -1):
            now, likelihood = filtered[step, trial], likelihoods[step, trial]
            for state in range(count):
                now[state] *= message[state]
            _normalize(now, pooled)
            for state in range(count):
                message[state] *= likelihood[state]
            _normalize(message, pooled)
            for state in range(count):
                work[state] = message[state] * advance[0, state]
            for shift in range(1, 3):
                later = message[shift:]
                for state in range(len(later)):
                    work[state] += later[state] * advance[shift, state]
            for state in range(count):
                pooled[cluster[state]] += work[state]
            _jump(pooled, jump, landed)
            for state in range(count):
                message[state] = landed[cluster[state]] * leave[state] + work[state] * remain[state]
