"""What the checks say of each public recording, and what they cost: `python benchmarks/claims.py [name ...]`."""

import sys
import warnings
from functools import partial

from protocols import AXES, fit, recording, timed, warm_up

from lightning_modules import TrialDataModule
from torch_hsde.analysis.checks import check_claims

COUNTS = {"variable": "counts", "axes": AXES}


RECORDINGS = {
    "reach": partial(recording, "reach_datahigh.mat", dt=0.001, bin_size=0.02),
    "maze": partial(recording, "mc_maze_small.h5", split="train", dt=0.005, bin_size=0.02),
    "maze_test": partial(recording, "mc_maze_small_test.nwb", bin_size=0.02),
    "maze_trial": partial(recording, "mc_maze_trial_748.csv", bin_size=0.02),
    "no_trials": partial(recording, "no_trials.nwb", bin_size=0.1),
    "fmri": partial(recording, "fmri.csv", dt=2.0),
    "phy": partial(recording, "phy", sample_rate=30_000, bin_size=0.1),
    "taps": partial(recording, "taps.npz", dt=0.01, bin_size=0.02, **COUNTS),
    "place": partial(recording, "place_cells.npz", dt=0.1, **COUNTS),
    "linear_track": partial(recording, "linear_track_spikes.mat", bin_size=0.1),
    "clicks": partial(recording, "clicks.npz", dt=0.01, bin_size=0.02, **COUNTS),
    **{f"visual_{n}": partial(recording, f"visual_day{n}.npz", dt=0.01, bin_size=0.02, **COUNTS) for n in (1, 2, 3)},
    "track": partial(recording, "track.npz", dt=0.025, **COUNTS),
    "w_maze": partial(recording, "w_maze.npz", dt=0.1, **COUNTS),
    "pinball": partial(recording, "pinball.npz", dt=0.07, **COUNTS),
    "head_direction": partial(recording, "head_direction.npz", variable="counts", dt=0.1024),
    "long_reach": partial(recording, "long_reach.npz", dt=0.1, **COUNTS),
    "events": partial(recording, "calcium_events.npz", variable="events", axes=AXES, dt=0.05, head="events"),
    "v1": partial(recording, "calcium_v1.npz", variable="dff", dt=1 / 30, deconvolve=True),
    "odour": partial(recording, "calcium_odor.npz", variable="dff", axes=AXES, dt=0.268, deconvolve=True),
}

if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        warm_up()
    for name in sys.argv[1:] or RECORDINGS:
        data = RECORDINGS[name]()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            model, seconds = timed(fit, data, latent_dim=min(4, len(data.channel_names)))
        with warnings.catch_warnings(action="ignore"):
            checking = timed(check_claims, model, TrialDataModule(data, val_fraction=0).days.opened[0].all)[1]
        print(f"{name}: {seconds:.1f} s, of which the checks take {checking / seconds:.0%}", flush=True)
        for warning in caught:
            print(f"    {str(warning.message).split(', as ')[0].split(', so ')[0]}", flush=True)
