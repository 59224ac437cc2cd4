"""Refuses sizes that no machine could finish, or that this one cannot hold. The constants are measured."""

from torch import Tensor

from torch_hsde._utils.memory import require_memory

_MOST_LATENTS = 256
_SECONDS_A_CUBE = 2.6e-7  # to filter one bin on one core, over the cube of latent_dim


def require_tractable(latent_dim: int) -> None:
    """Beyond the limit, even a minute of recording takes days to fit."""
    if latent_dim > _MOST_LATENTS:
        raise ValueError(
            f"latent_dim is {latent_dim}, and the filter's work grows with its cube: each time bin would take about "
            f"{_SECONDS_A_CUBE * latent_dim**3:,.0f} s, in every epoch. The most is {_MOST_LATENTS}, and few "
            "recordings need over 30; select_latent_dim finds how many yours does."
        )


def require_room_to_forecast(lengths: Tensor, steps: int, latent_dim: int) -> None:
    """For trials of these `lengths` (B,). Each step leaves small tensors behind, so this bounds the time too."""
    each_bin = 2500 + 1000 * latent_dim + 50 * latent_dim**2  # the marks and events of 32 paths, and covariances
    require_memory(
        steps * (4000 + len(lengths) * each_bin),
        lengths.device,
        f"lower num_steps ({steps:,}), which counts bins, or forecast fewer trials at once",
    )


def require_room_to_sample(trials: int, steps: int, basis: Tensor, channels: int) -> None:
    """Likewise, for a model with the dtype, the device and the latents of `basis` (D, D)."""
    each_bin = 28 + basis.itemsize * (9 * len(basis) + 2 * channels)
    require_memory(
        steps * (1500 + trials * each_bin),
        basis.device,
        f"lower num_trials ({trials:,}) or num_steps ({steps:,}), or sample a few trials at a time",
    )
