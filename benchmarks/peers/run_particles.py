"""A bootstrap filter for the one-dimensional model, in the `particles` package."""

import sys
import time
from types import SimpleNamespace

import numpy as np
import particles


class Bridges(particles.FeynmanKac):
    """A particle is a row `(y, x, m, n, r)`, with time in steps."""

    def __init__(self, given):
        super().__init__(T=len(given.z))
        self.given, self.random = given, np.random.default_rng(0)

    def renew(self, state):
        given, due = self.given, np.flatnonzero(state[:, 4] == 0)
        waits = np.searchsorted(given.wait_cumulative, self.random.random(len(due))) + 1
        noise = given.mark_deviation * self.random.standard_normal(len(due))
        state[due, 2] = given.mark_mean + state[due, :2] @ given.feedback + noise
        state[due, 3] = state[due, 4] = waits
        return state

    def M0(self, N):
        state = np.zeros((N, 5))
        state[:, :2] = self.random.multivariate_normal(self.given.initial_mean, self.given.initial_covariance, N)
        return self.renew(state)

    def M(self, t, xp):
        (y, x, m, n, r), state = xp.T, xp.copy()
        noise = self.random.standard_normal((2, len(xp)))
        state[:, 0] = y + x + np.sqrt(self.given.latent_variance) * noise[0]
        state[:, 1] = x + (m - x) / r + np.sqrt(self.given.bridge_variance * r * (n - r) / n) * noise[1]
        state[:, 4] = r - 1
        return self.renew(state)

    def logG(self, t, xp, x):
        error, variance = (self.given.z[t] - self.given.offset - self.given.gain * x[:, 0], self.given.noise_variance)
        return -0.5 * (error**2 / variance + np.log(2 * np.pi * variance))


def main(request, reply):
    given = SimpleNamespace(**np.load(request))
    model, log_evidence, seconds = Bridges(given), [], []
    for count in (100, *[int(given.num_particles)] * int(given.repeats)):  # the first run compiles
        start = time.perf_counter()
        run = particles.SMC(fk=model, N=count, resampling="systematic", collect="off")
        run.run()
        seconds.append(time.perf_counter() - start)
        log_evidence.append(run.logLt)
    np.savez(reply, log_evidence=log_evidence[1:], seconds=seconds[1:])


if __name__ == "__main__":
    main(*sys.argv[1:])
