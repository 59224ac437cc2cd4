"""How well a ring keeps its hole, on real head-direction cells: python benchmarks/ring.py [FIGURE]"""

import sys

import numpy as np
import protocols
import torch

from torch_hsde import analysis, fit, infer, plots
from torch_hsde.plots.canvas import new_figure


def share_in_hole(points: np.ndarray) -> float:
    """Of (n, 2) points: those nearer the centre of a fitted circle than half the median radius, once standardised."""
    points = (points - points.mean(0)) / points.std(0)
    center = np.linalg.lstsq(np.c_[2 * points, np.ones(len(points))], (points**2).sum(1), rcond=None)[0][:2]
    radii = np.linalg.norm(points - center, axis=1)
    return float(np.mean(radii < np.median(radii) / 2))


def main() -> None:
    torch.set_num_threads(1)
    recording = protocols.recording("head_direction.npz", variable="counts", behavior="angle", dt=0.1024)
    for manifold in ("flat", "curved"):
        results = infer(fit(recording, latent_dim=4, manifold=manifold, dynamics="linear"), recording)
        embedding = analysis.embed(results)
        latents, embedded = (share_in_hole(own.values[0, :, :2]) for own in (results.latents, embedding))
        print(
            f"{manifold}: {latents:.1%} of the first two latents lie in the hole, and {embedded:.1%} of the embedding"
        )
    hour = results.isel(time=np.arange(180_000) % results.sizes["time"])
    print(f"180,000 bins are embedded in {protocols.timed(analysis.embed, hour)[1]:.0f} s")
    for path in sys.argv[1:]:
        figure = new_figure(3.4, 8.4)
        for ax, space, title in zip(figure.subplots(1, 2), (None, embedding), ("Latents", "Embedding"), strict=True):
            plots.manifold(results, color="angle", embedding=space, ax=ax)
            ax.set_title(f"{title}, by head direction")
        figure.savefig(path, dpi=80)


if __name__ == "__main__":
    main()
