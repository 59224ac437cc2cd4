"""Draws from the latent process."""

import torch
from torch import Tensor

from torch_hsde.process.dynamics import Clock, Dynamics, bridge_shape, table_row


def simulate(dynamics: Dynamics, count: int, steps: int, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
    """States `(y, x, m)` (count, steps, 3D) and paths (count, steps), in the process's own units."""
    dim, dtype, device = dynamics.latent_dim, dynamics.feedback.dtype, dynamics.feedback.device
    noise = torch.randn(steps, 3, count, dim, generator=generator, dtype=dtype, device=device)
    uniforms = torch.rand(steps, count, generator=generator, dtype=torch.float64, device=device)
    mark_root, clock = (torch.linalg.cholesky(dynamics.mark_covariance), Clock.start((count,), dynamics.window, device))
    first = torch.cat([noise[0, 0], noise[0, 1]], -1) @ torch.linalg.cholesky(dynamics.initial_covariance).T
    y, x = (dynamics.initial_mean + first).chunk(2, -1)
    mark, states, paths = torch.zeros_like(y), [], []
    for step, (on_y, on_x, on_mark) in enumerate(noise):
        if step:
            bridge = bridge_shape(clock.wait, clock.remaining, dtype)[:, None] * dynamics.bridge_variance
            y = y + x + dynamics.latent_variance.sqrt() * on_y
            x = x + (mark - x) / clock.remaining[:, None] + bridge.sqrt() * on_x
            clock = clock.tick()
        waits = clock.draw(dynamics, uniforms[step])
        clock = clock.begin(waits)
        fresh = table_row(dynamics.mark_mean, clock.segment) + torch.cat([y, x], -1) @ dynamics.feedback.T
        fresh = fresh + (table_row(mark_root, clock.segment) @ on_mark[..., None])[..., 0]
        mark = torch.where(waits[:, None] > 0, fresh, mark)
        states.append(torch.cat([y, x, mark], -1))
        paths.append(waits)
    return torch.stack(states, 1), torch.stack(paths, 1).int()
