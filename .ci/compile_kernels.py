"""Fills the kernel cache, or both of pytest's workers would start by compiling the same kernels."""

import torch

from lightning_modules import fit

torch.set_num_threads(1)
torch.manual_seed(0)
counts = torch.poisson(torch.rand(4, 30, 6))
model = fit(counts, dt=0.02, latent_dim=2, max_epochs=1)
model(counts)
model.double()(counts)
