"""Plays two starts of a job with two tasks. In the first, one task is signalled, and then both are killed.

The tasks are forked, because importing takes longer than their fits.
"""

import multiprocessing
import os
import signal

from lightning.fabric.plugins.environments.lightning import find_free_network_port

from lightning_modules import HSDEModule
from lightning_modules.cli import main, outputs


def start_step(module, *_):
    restarted = os.environ["SLURM_RESTART_COUNT"] == "1"
    if restarted:
        print(f"task {module.global_rank} in epoch {module.current_epoch}", flush=True)
    elif (module.current_epoch, module.global_rank) == (1, 1):
        signal.raise_signal(signal.SIGUSR1)
    elif module.current_epoch == 2:
        module.trainer.strategy.barrier()
        os._exit(9)


def run_task(number):
    os.environ.update(SLURM_PROCID=number, SLURM_LOCALID=number)
    main()


if __name__ == "__main__":
    HSDEModule.on_train_batch_start = start_step
    outputs._draw_overview = lambda *_: None
    for restarts in "01":
        port = str(find_free_network_port())
        os.environ.update(SLURM_RESTART_COUNT=restarts, MASTER_ADDR="127.0.0.1", MASTER_PORT=port)
        tasks = [multiprocessing.get_context("fork").Process(target=run_task, args=n, daemon=True) for n in "01"]
        for task in tasks:
            task.start()
        for task in tasks:
            task.join(150)
        print("statuses", [task.exitcode for task in tasks], flush=True)
