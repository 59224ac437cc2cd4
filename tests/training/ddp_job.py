"""The fits of test_ddp.py. As a program it runs them on two processes, and saves what each one ends with."""

import sys
from functools import partial
from unittest import mock

import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.strategies import DDPStrategy
from torch.utils.data import DataLoader

from lightning_modules import EpochProgressBar, HSDEModule, TrialDataModule
from tests.heads.manifolds import ring, track
from tests.quick import fit_sessions
from tests.training.common import (
    CHANNELS,
    DT,
    long_session,
    new_curved_module,
    new_module,
    new_trainer,
    ragged_spikes,
    small_days,
)
from torch_hsde import HSDE, PoissonHead, RaoBlackwellFilter
from torch_hsde.data import pad_trials
from torch_hsde.process.catalogue import Catalogue


def run_fits(devices):
    """Seven ragged trials to train on, and three or one to validate on."""
    trials, results = ragged_spikes(10), {}
    train, val = trials[:7], trials[7:]

    def run(name, *loaders, ckpt_path=None, started=False, module=None, **options):
        strategy = DDPStrategy(process_group_backend="gloo") if devices > 1 else "auto"
        module, trainer = module or new_module(), new_trainer(devices=devices, strategy=strategy, **options)
        if started:  # the start depends a little on the order in which a loader gives the trials
            module.model.initialize(train)
        trainer.fit(module, *loaders, ckpt_path=ckpt_path)
        results[name] = {
            "state": module.model.state_dict(),
            "history": module.history,
            "observed": module.num_observed,
            "scalars": {key: float(value) for key, value in trainer.callback_metrics.items()},
        }
        return module, trainer

    data = TrialDataModule(train, val_trials=val)
    module, trainer = run("full batch", data, max_epochs=3, callbacks=EpochProgressBar(), enable_progress_bar=True)
    posteriors = trainer.predict(module, TrialDataModule(train))
    results["predicted"] = [length for posterior in posteriors for length in posterior.lengths.tolist()]

    # Batches of one or two trials often leave a process with none, and so does one validation trial.
    saving = ModelCheckpoint(f"saved_{devices}", "{epoch}", save_top_k=-1)
    data = TrialDataModule(train, batch_size=2, val_trials=val[:1])
    run("mini-batches", data, callbacks=saving, enable_checkpointing=True)
    run("resumed", data, ckpt_path=f"saved_{devices}/epoch=0.ckpt")

    loaders = [DataLoader(part, 7, collate_fn=pad_trials) for part in (train, val)]
    run("own loader", *loaders, started=True, max_epochs=1)
    run("own loader, new model", DataLoader(train, 1, collate_fn=pad_trials), max_epochs=1)

    # The curve's sums are gathered over a round of mini-batches, some of which leave a process with no trial.
    data = TrialDataModule(list(ring(5, 50, CHANNELS)[0]), batch_size=2, val_fraction=0)
    run("curved", data, module=new_curved_module(), max_epochs=4)

    # So are the responses' sums. The third input acts in one training trial, so only one process meets it.
    generator = torch.Generator().manual_seed(0)
    inputs = [(torch.rand(len(trial), 3, generator=generator) < 0.1).float() for trial in trials]
    for own in inputs[:6]:
        own[:, 2] = 0
    data = TrialDataModule(train, 2, val_trials=val[:1], inputs=inputs[:7], val_inputs=inputs[7:8])
    model = HSDE(PoissonHead(CHANNELS, 2), DT, RaoBlackwellFilter(16, num_paths=2), inputs=3, input_span=0.2)
    run("inputs", data, module=HSDEModule(model, 0))

    # Each process's loader holds half of the trials, and both must end with all their trajectories.
    model = HSDE(PoissonHead(CHANNELS, 2), DT, RaoBlackwellFilter(16, num_paths=2), dynamics="nonlinear")
    loader, saving = DataLoader(list(track(14, 60)[0]), 7, collate_fn=pad_trials), ModelCheckpoint(f"chain_{devices}")
    run("nonlinear", loader, module=HSDEModule(model, 0), callbacks=saving, enable_checkpointing=True, max_epochs=4)

    counts, _, place = track(8, 60)
    model = HSDE(PoissonHead(CHANNELS, 2), DT, RaoBlackwellFilter(16, num_paths=2), guide=1)
    run("guide", TrialDataModule(counts, val_fraction=0, guide=list(place[..., None])), module=HSDEModule(model, 0))
    run("long", TrialDataModule(long_session(), val_fraction=0), max_epochs=1)
    results["days"] = fit_days(devices)
    return trainer.global_rank, results


DAYS = {"latent_dim": 2, "align_on": "condition", "inputs": "condition", "val_fraction": 0.25, "max_epochs": 4}


def fit_days(devices):
    """Three days, so that the second process has one fewer."""
    days, opened, results = small_days(), [], {}

    def open_day(number):
        opened.append(number)
        return days[number]

    def run(sources, **options):
        strategy = DDPStrategy(process_group_backend="gloo") if devices > 1 else "auto"
        return [
            model.state_dict() for model in fit_sessions(sources, devices=devices, strategy=strategy, **DAYS, **options)
        ]

    saving = ModelCheckpoint(f"days_{devices}", "{epoch}", save_top_k=-1)
    results["whole"] = run([partial(open_day, number) for number in range(3)], callbacks=saving)
    if devices > 1:
        with mock.patch.object(Catalogue, "drop_if_unused"):  # these few trials give it no weight
            first_epoch = ModelCheckpoint("best_days", "best", "train/log_evidence", mode="min")
            results["nonlinear"] = run(days, dynamics="nonlinear", callbacks=first_epoch)
        results["one day"] = run(days[2:])
        results["resumed"] = run(days, ckpt_path=f"days_{devices}/epoch=2.ckpt")
        try:
            run([days[0], days[1].trials])
        except ValueError as error:
            results["error"] = str(error)
    return results | {"opened": opened}


if __name__ == "__main__":
    rank, results = run_fits(devices=2)
    torch.save(results, f"{sys.argv[1]}/rank_{rank}.pt")
