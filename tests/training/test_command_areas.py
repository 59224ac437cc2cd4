"""`hsde areas`, from a file to its page."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from lightning_modules.cli import main
from tests.analysis.test_communication import signals
from tests.quick import OPTIONS
from torch_hsde import analysis, load

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture(autouse=True)
def probe(isolated):
    """The second area, whose name is no folder's and looks like a formula, follows the first by 40 ms."""
    random = np.random.default_rng(0)
    rates = [np.logaddexp(0, 1 + area[..., :2] @ random.normal(size=(2, 12))) for area in signals(0, (2,), 40, 30)]
    counts = random.poisson(np.dstack(rates))
    np.savez("probe.npz", counts=counts, dt=0.02, area=["V1"] * 12 + ["=CA1/3"] * 12, side=[0, 1] * 20, rig=[1] * 24)


def test_it_writes_the_delay_and_all_that_gave_it(capsys):
    main(f"areas probe.npz --model.latent_dim 2 --trainer.max_epochs 3 --held_out_score false {OPTIONS}".split())
    run = Path("runs/areas_001")
    (row,) = pd.read_csv(run / "communication.csv").itertuples()
    assert (row.first, row.second, row.leader) == ("V1", "'=CA1/3", "V1")
    assert row.delay == pytest.approx(0.04, abs=0.01)
    assert "labels: side" in capsys.readouterr().out
    assert "<td>V1</td><td>=CA1/3</td>" in (run / "report.html").read_text("utf-8")
    assert (run / "communication.png").exists()
    assert load(run / "area_2/model.pt").num_channels == 12
    results = {number: xr.load_dataset(run / f"area_{number}/results.nc") for number in (1, 2)}
    assert analysis.communication(results)["delay"][0] == pytest.approx(row.delay)
    with pytest.raises(SystemExit, match="0"):
        main(["fit", "--config", str(run / "config.yaml"), "--print_config"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--max_delay 200", "seconds, a third of a trial"),
        ("--by colour", "are: side"),
        ("--data.areas rig", "one area"),
    ],
)
def test_bad_options_are_refused_before_any_fit(options, message, capsys):
    with pytest.raises(SystemExit):
        main(f"areas probe.npz {options}".split())
    assert message in capsys.readouterr().err
    assert not Path("runs").exists()
