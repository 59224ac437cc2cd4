"""Small models of every kind of head, two of them a user's own, and plain EM to fit them."""

import torch
from torch import nn
from torch.distributions import NegativeBinomial, Normal

from torch_hsde import HSDE, GaussianHead, Head, PoissonHead
from torch_hsde.learning.em import DayLearner, ExpectationMaximization

DT = 0.05


class NegativeBinomialHead(Head):
    takes_counts = True

    def __init__(self, num_channels, latent_dim):
        super().__init__(num_channels, latent_dim)
        self.log_mean = nn.Linear(latent_dim, num_channels)
        self.log_dispersion = nn.Parameter(torch.ones(num_channels))

    def mean(self, y):
        return self.log_mean(y).exp()

    def log_prob(self, z, y):
        logits = self.log_mean(y) - self.log_dispersion
        return NegativeBinomial(self.log_dispersion.exp(), logits=logits, validate_args=False).log_prob(z)


class NetworkHead(Head):
    def __init__(self, num_channels, latent_dim):
        super().__init__(num_channels, latent_dim)
        self.network = nn.Sequential(nn.Linear(latent_dim, 8), nn.Tanh(), nn.Linear(8, num_channels))
        self.log_std = nn.Parameter(torch.zeros(num_channels))

    def mean(self, y):
        return self.network(y)

    def log_prob(self, z, y):
        return Normal(self.mean(y), self.log_std.exp()).log_prob(z)


HEADS = {
    "gaussian": GaussianHead,
    "isotropic": lambda *sizes: GaussianHead(*sizes, noise="isotropic"),
    "full": lambda *sizes: GaussianHead(*sizes, noise="full"),
    "poisson": lambda *sizes: PoissonHead(*sizes, link="softplus"),
    "poisson_exp": lambda *sizes: PoissonHead(*sizes, link="exp"),
    "negative_binomial": NegativeBinomialHead,
    "network": NetworkHead,
}


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def make_model(kind, channels=5, dim=2, seed=0, **options):
    """An unfitted float32 model with a head of `HEADS`."""
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        return HSDE(HEADS[kind](channels, dim), DT, **options)


def make_data(kind, trials=3, steps=30, channels=5, missing=0.1, seed=0):
    """Float32 observations of two sinusoids, which suit a head of `HEADS`."""
    generator = seeded(seed)
    phase = 6.3 * torch.rand(trials, 1, 2, generator=generator)
    latents = (phase + torch.arange(steps)[:, None] * torch.tensor([0.2, 0.33])).sin()
    signal = latents @ torch.randn(2, channels, generator=seeded(100))
    if kind in ("poisson", "poisson_exp", "negative_binomial"):
        z = torch.poisson((0.7 * signal + 0.7).exp(), generator)
    else:
        z = signal + 1 + 0.3 * torch.randn(signal.shape, generator=generator)
    return z.masked_fill(torch.rand(z.shape, generator=generator) < missing, torch.nan)


def run_em(model, z, iterations, seed=0):
    """Fits `model` to `z` (batch, time, channels), and returns each iteration's log evidence."""
    if not model.initialized:
        model.initialize(z)
    em, evidence = ExpectationMaximization([DayLearner(model, z.shape[0] * z.shape[1])]), []
    for iteration in range(iterations):
        expectations = em.expect(z, None, 1000 * seed + iteration)
        em.maximize(expectations)
        evidence.append(float(expectations.posterior.log_evidence.sum()))
    return evidence


def fitted_model(kind, **options):
    """A model after a little EM, so that its frame, scales and weight uncertainty are not trivial."""
    model = make_model(kind, **options)
    run_em(model, make_data(kind, trials=4, steps=40, seed=7), 2)
    return model
