"""What each command does, on one day or several. What the user can mend ends it with one line."""

import os
import sys
import threading
import warnings
from contextlib import ExitStack
from itertools import chain
from pathlib import Path

from lightning import Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException

from lightning_modules.assessment import assess, judge_alignment
from lightning_modules.checkpoints import training_state
from lightning_modules.cli import runs, selecting, sources, verdict
from lightning_modules.cli.invocation import Invocation
from lightning_modules.cli.outputs import write_results
from lightning_modules.cli.parser import WarningLog, one_line
from lightning_modules.cluster import quiet_lightning
from lightning_modules.fitting import new_module
from lightning_modules.module import HSDEModule
from lightning_modules.splitting import held_out_trials
from torch_hsde import HSDE
from torch_hsde._utils.memory import explain_exhaustion
from torch_hsde.analysis.checks import check_claims
from torch_hsde.analysis.cosmoothing import score_given, training_trials
from torch_hsde.data import Recording
from torch_hsde.data.names import counted
from torch_hsde.learning.training_set import day_name
from torch_hsde.saving.atomic import causes
from torch_hsde.saving.package import COMMAND_KEY, pack, save, untrained

_USERS_ERRORS = (ValueError, OSError, MemoryError, FloatingPointError, ImportError, MisconfigurationException)


def run(name: str, words: list[str]) -> None:
    """Runs the command of that `name`, with the `words` that follow it."""
    with quiet_lightning():
        warnings.showwarning = warned = WarningLog()
        try:
            with explain_exhaustion(), ExitStack() as cleanup:
                cleanup.callback(setattr, threading, "excepthook", threading.excepthook)
                threading.excepthook = _report_thread_error
                _FUNCTIONS[name](Invocation(name, words, cleanup, warned))
        except (Exception, KeyboardInterrupt) as error:
            # Compiled libraries turn Ctrl-C into errors of their own.
            is_interrupt = any(isinstance(cause, KeyboardInterrupt) for cause in causes(error))
            if os.environ.get("HSDE_TRACEBACK") or not (is_interrupt or isinstance(error, _USERS_ERRORS)):
                raise
            what = "interrupted." if is_interrupt else f"error: {one_line(error)}"
            print("hsde:", what, *getattr(error, "__notes__", ()), file=sys.stderr)
            raise SystemExit(130 if is_interrupt else 2) from None


def _report_thread_error(failure: threading.ExceptHookArgs) -> None:
    """TensorBoard's thread also hands a failed write to the main one, which reports it."""
    if not (isinstance(failure.exc_value, OSError) and type(failure.thread).__module__.startswith("tensorboard")):
        threading.__excepthook__(failure)


def fit(call: Invocation) -> None:
    """Of several days, each process writes the results of its own."""
    days = call.days
    if model := call.model:
        module = _saved_module(call)
        module.blank_models = {0: untrained(HSDE, pack(model), engine=model.engine)}
    else:
        module = new_module(call.choices, days, None, not call.resumes and call.options.trainer.accelerator == "cpu")
    if days.aligns:
        kept = call.to_keep(sources.absolute_paths(call.options.data.as_dict())) | {"heads": call.choices.of_heads()}
        on_nothing = "the states of the guide" if call.guide else "the mean over all trials (--align_on names a label)"
        call.say(f"Aligning on {on_nothing if days.align_on is None else f'the means by {days.align_on}'}.")
    else:
        kept = _kept_with_model(call, 0)
    module.further_entries[COMMAND_KEY] = kept
    run = runs.Run(call)
    run.train(module)
    if call.is_single and (call.member.rank or not run.trainer.is_global_zero):
        return

    root = days.team.gather(run.folder)[0]
    folders = {number: root if call.is_single else root / day_name(number) for number in module.models}
    call.cleanup.enter_context(runs.awaiting_results(root, *folders.values()))

    def save_models() -> None:
        for number, model in module.models.items():
            save(model, folders[number] / "model.pt", _kept_with_model(call, number))

    save_models()  # before anything slow
    if epochs := run.trainer.current_epoch:  # spawned processes do not report theirs
        call.say(f"{'Converged' if module.has_settled else 'Stopped'} after {counted(epochs, 'epoch')}.")
    if not call.is_single:
        call.describe_data()
    outcomes = {}
    if call.data.validates or call.options.held_out_score:
        outcomes = assess(module, call.data)
        save_models()
    lines = days.team.for_own_days(
        lambda number: verdict.score_of_fit(module, outcomes.get(number)) + judge_alignment(module, days, number)
    )
    run.say_where_to_look()
    for number, folder in folders.items():
        if not call.is_single:
            print(f"\nDay {number + 1}, {call.sources[number].name}", flush=True)
        write_results(call, folder, module, number, lines[number])
    all_lines = days.team.of_all_days(lines)  # which also waits for every day's files
    warned = dict.fromkeys(chain(*days.team.gather(list(call.warned))))
    if not call.is_single and days.team.rank == 0:
        _compare_days(call, root, all_lines, list(warned))


def _kept_with_model(call: Invocation, number: int) -> dict[str, object]:
    return call.to_keep(sources.kept_options(call.readings[number], call.sources[number].recording))


def _compare_days(call: Invocation, root: Path, lines: list[list[str]], warned: list[str]) -> None:
    """Writes the report on all days, from each one's results and `lines`."""
    import xarray

    from torch_hsde.plots.report import Day, write_comparison

    with ExitStack() as files:
        days = []
        for number, reading in enumerate(call.readings):
            path = root / day_name(number) / "results.nc"
            if not path.exists():  # the nodes share no disk
                return
            results = files.enter_context(xarray.open_dataset(path, engine="h5netcdf"))
            days.append(
                Day(f"Day {number + 1}, {Path(reading['path']).name}", day_name(number), lines[number], results)
            )
        by = call.days.align_on if call.days.align_on in days[0].results.variables else None
        write_comparison(root / "report.html", f"torch-hsde: {root.name}", days, by, warned)
    print(f"\nAll days: {root / 'report.html'}")


def predict(call: Invocation) -> None:
    module, trials = _saved_module(call), call.days.opened[0].all
    model = module.model.to(_plain_trainer(call).strategy.root_device)
    if call.member.rank:
        return
    given = score_given(model, call.sources[0].recording, trials.inputs, thorough=True)
    check_claims(model, trials, is_new=not given.is_training.any())
    folder = runs.new_folder(call)
    with runs.awaiting_results(folder, folder):
        write_results(call, folder, module, 0, [verdict.score_of_given(model, given)], given)


def validate(call: Invocation) -> None:
    module = _saved_module(call)
    if held := call.days.opened[0].val:
        model, whole = module.model, call.sources[0].recording
        recording = Recording(held_out_trials(held, model).trials, model.dt, whole.channel_names, whole.head)
        if training_trials(model, recording).any():
            raise ValueError(
                "The model was fitted to these validation data, so their score would be no test. Leave "
                "--data.val_fraction and --data.seed as in training, or run hsde test on other data."
            )
    _print_scores(call, module)


def test(call: Invocation) -> None:
    module, recording = _saved_module(call), call.sources[0].recording
    is_training = training_trials(module.model, recording)
    if is_training.all():
        given = score_given(module.model, recording, call.days.opened[0].all.inputs)
        call.say(verdict.score_of_given(module.model, given))
        return
    if is_training.any():
        call.say(f"Left out {counted(is_training.sum(), 'trial')} that the model was fitted to.")
    call.data.test = call.data.other_trials("test", recording[~is_training])
    _print_scores(call, module)


def _saved_module(call: Invocation) -> HSDEModule:
    """That of the saved model, which is ready for use unless it is to be fitted further."""
    assert call.model
    training = training_state(call.saved)
    module = HSDEModule(call.model, None, training["held_out_channels"])
    module.inherited = training["inherited"]
    if call.name != "fit":
        module.finish_for_use(call.days.opened[0].train)
    return module


def _plain_trainer(call: Invocation) -> Trainer:
    return call.member.trainer(**runs.trainer_config(call) | {"logger": False})


def _print_scores(call: Invocation, module: HSDEModule) -> None:
    """Those of the Trainer's method that has the command's name."""
    evaluate = getattr(_plain_trainer(call), call.name)
    for scalars in evaluate(module, datamodule=call.data, verbose=False):
        for name, value in scalars.items():
            call.say(f"{name}: {value:.4f}")


_FUNCTIONS = {
    "fit": fit,
    "adapt": fit,
    "validate": validate,
    "test": test,
    "predict": predict,
    "select": selecting.select,
    "areas": selecting.areas,
}
