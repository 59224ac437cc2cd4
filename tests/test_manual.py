"""Every Python block and `hsde` line of the manual runs, in its page's order, on small files of the names it uses."""

import inspect
import os
import re
import shlex
import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import torch
from lightning import Trainer
from scipy.io import savemat

from lightning_modules.cli import main
from tests.data.common import glow, write_nwb, write_phy, write_suite2p
from torch_hsde import RaoBlackwellFilter, plots
from torch_hsde.data import simulators
from torch_hsde.heads.readouts import Curve

ROOT = Path(__file__).resolve().parent.parent
PAGES = {page.relative_to(ROOT).as_posix(): page for page in sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])}
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
COMMAND = re.compile(r"(?:(?:^|&& |srun )hsde|-m lightning_modules\.cli) (.*)", re.MULTILINE)


def text_of(name):
    return PAGES[name].read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def users_files(tmp_path_factory):
    pytest.importorskip("pynwb")
    folder, generator = tmp_path_factory.mktemp("manual"), np.random.default_rng(0)
    counts = simulators.spikes(0, 12, 50, 16).observations.long().numpy()
    bins = [np.repeat(np.arange(600), unit) for unit in counts.reshape(600, 16).T]
    trains = [np.sort(0.02 * (own + generator.uniform(size=len(own)))) for own in bins]
    cues, time = np.arange(12) + 0.4, np.arange(0, 12, 0.05)
    shutil.copy(write_nwb(folder / "session.nwb", trains, cues), folder / "another.nwb")
    units = np.repeat(np.arange(16), list(map(len, trains)))
    order = np.concatenate(trains).argsort()
    write_phy(folder / "phy", (30_000 * np.concatenate(trains)[order]).astype(int), units[order])
    pd.DataFrame({"cluster_id": range(16), "group": "good"}).to_csv(
        folder / "phy/cluster_group.tsv", sep="\t", index=False
    )
    pd.DataFrame({"start": cues - 0.3, "stop": cues + 0.5, "go_cue": cues, "side": ["left", "right"] * 6}).to_csv(
        folder / "trials.csv", index=False
    )
    pd.DataFrame({"time": time, "x": np.sin(time), "y": np.cos(time)}).to_csv(folder / "tracking.csv", index=False)
    np.save(folder / "counts.npy", counts)
    np.savez(folder / "v1v2.npz", counts=counts.reshape(24, 25, 16), dt=0.02, area=["V1"] * 8 + ["V2"] * 8)
    write_suite2p(folder / "suite2p", glow(generator.poisson(0.03, (600, 8)), 1 / 30), np.ones((600, 8)))
    savemat(
        folder / "dat.mat",
        {"dat": np.array([(generator.poisson(0.02, (8, 400)),) for _ in range(4)], [("spikes", "O")])},
    )
    shutil.copytree(ROOT / "configs", folder / "configs")
    return folder


@pytest.fixture
def at_small_size(users_files, tmp_path, monkeypatch):
    """Each Trainer runs one epoch on the CPU, and draws nothing; other tests look at the figures."""
    shutil.copytree(users_files, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    whole_fit = Trainer.fit

    def one_epoch(trainer, *args, **kwargs):
        trainer.fit_loop.max_epochs = 1
        return whole_fit(trainer, *args, **kwargs)

    monkeypatch.setattr(Trainer, "fit", one_epoch)
    monkeypatch.setattr("torch_hsde.learning.initialization.flat_iterations", lambda *_: 1)
    for name in ("lightning_modules.cli.outputs._draw_overview", "torch_hsde.plots.report.write_report"):
        monkeypatch.setattr(name, lambda *_: None)
    monkeypatch.setattr("lightning_modules.TensorBoardReport._draw", lambda *_: None)
    if not torch.cuda.is_available():
        monkeypatch.setattr(torch.nn.Module, "cuda", lambda module: module)
    outside_any_job = {name: value for name, value in os.environ.items() if not name.startswith("SLURM_")}
    with mock.patch.dict(os.environ, outside_any_job, clear=True), torch.random.fork_rng(devices=[]):
        yield


@pytest.fixture
def with_little_effort(monkeypatch):
    """Few particles, passes and RBFs, and short simulations. training/test_default.py fits with the usual numbers."""
    effort, new_curve, reaches = RaoBlackwellFilter.effort, Curve.__init__, simulators._reaches

    def few_particles(*arguments):
        islands, particles, paths = usual = effort(*arguments)
        return usual._make((min(islands, 2), min(particles, 8), min(paths, 2)))

    def few_rbfs(curve, *sizes):
        new_curve(curve, *sizes)
        curve.weight.data, curve.centers = curve.weight.data[:, :24].clone(), curve.centers[:24].clone()

    monkeypatch.setattr(RaoBlackwellFilter, "effort", few_particles)
    monkeypatch.setattr("torch_hsde.inference.variational._MOST_PASSES", 3)
    monkeypatch.setattr(Curve, "__init__", few_rbfs)
    monkeypatch.setattr(simulators, "_reaches", lambda seed, _, __, targets: reaches(seed, 12, 30, targets))
    for simulate in (simulators.spikes, simulators.turns):
        seed, _, _, channels = simulate.__defaults__
        monkeypatch.setattr(simulate, "__defaults__", (seed, 12, 50, channels))


def run_command(line):
    words = shlex.split(line.replace("$SLURM_ARRAY_TASK_ID", "2"), comments=True)
    if "--trainer.devices" not in words:
        main(words)
        return
    with pytest.raises(SystemExit, match=r"^0$"):  # it needs several processes or GPUs, so it is only parsed
        main([*words, "--print_config"])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.usefixtures("at_small_size", "with_little_effort")
@pytest.mark.parametrize(
    "name", [name for name in PAGES if re.search(r"```python|^hsde ", text_of(name), re.MULTILINE)]
)
def test_the_pages_examples_run(name):
    text, variables = text_of(name), {"__name__": "example"}
    for block in FENCE.finditer(text):
        language, code = block.groups()
        if language == "python":  # with the page's own line numbers, for the traceback
            exec(compile("\n" * text.count("\n", 0, block.start(2)) + code, PAGES[name], "exec"), variables)
        elif language == "yaml" and (file := re.match(r"# (\S+\.yaml)\n", code)):
            Path(file[1]).write_text(code, encoding="utf-8")
        elif language in ("sh", "bash"):
            for line in COMMAND.findall(code.replace("\\\n", " ")):
                run_command(line)


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere_and_installs_need_no_published_package(name):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", FENCE.sub("", text_of(name))):
        path = PAGES[name].parent / target if target else PAGES[name]
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
    assert not re.search(r"pip install\W+torch-hsde", text_of(name))


@pytest.mark.parametrize("name", plots.__all__)
def test_each_plots_signature_is_documented(name):
    parameters = inspect.signature(getattr(plots, name)).parameters.values()
    bare = inspect.Signature([parameter.replace(annotation=parameter.empty) for parameter in parameters])
    assert f"`{name}{bare}`".replace("'", '"') in text_of("docs/plots.md")
    assert f"(images/gallery/{name}.png)" in text_of("docs/plots.md")


def test_the_contributors_map_names_each_source_file_once():
    named = re.findall(r"`([\w/]+\.py)`", (ROOT / "docs" / "contributing.md").read_text(encoding="utf-8"))
    packages = ROOT / "torch_hsde", ROOT / "lightning_modules"
    files = [path.relative_to(package) for package in packages for path in package.rglob("[a-z]*.py")]
    assert sorted(named) == sorted(path.as_posix() for path in files)
