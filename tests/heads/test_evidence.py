"""What the heads take as evidence: rare responses, but no artefact, no glitch, and nothing twice."""

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter1d
from torch.testing import assert_close

from tests.heads.examples import seeded
from tests.quick import fit
from torch_hsde import HSDE, GaussianHead, GroupedHead, LatentEncoder, PoissonHead, StreamingEncoder, infer, load
from torch_hsde.data.guides import without_glitches
from torch_hsde.heads.groups import counted_once, witnesses
from torch_hsde.heads.presets import HEADS
from torch_hsde.inference.batch import Batch
from torch_hsde.learning.curves.folds import assign_folds
from torch_hsde.learning.screening import calibrate_without_artefacts, find_witnesses

pytestmark = pytest.mark.filterwarnings("error:Artefacts")
DT, KINDS = 0.05, ["gaussian", "poisson", "events"]
SHOCK = {"gaussian": 60, "poisson": 40, "events": 2000}


def tuned(rng, trials=24, steps=120, channels=20, dim=2):
    latents = gaussian_filter1d(rng.normal(size=(trials, steps, dim)), 5, axis=1, mode="wrap")
    return latents / latents.std() @ rng.normal(size=(dim, channels))


def observe(rng, kind, drive, response=0.0, rate=0.05):
    if kind == "gaussian":
        return 0.5 * drive + 15 * response + rng.normal(size=drive.shape)
    counts = rng.poisson(rate * np.logaddexp(0, drive) + 8 * response).astype(float)
    return counts * rng.gamma(10, 5, counts.shape) if kind == "events" else counts


def as_batch(trials):
    lengths = torch.tensor([len(trial) for trial in trials])
    return Batch.of_rows(torch.tensor(np.concatenate(trials)).float(), lengths, int(lengths.max()))


def set_aside(kind, trials):
    """(N,) the bins of which training removes anything."""
    with torch.no_grad():
        return calibrate_without_artefacts(HEADS[kind](20, 2), as_batch(trials)).rows.isnan().any(1).numpy()


def explained(guess, truth):
    return 1 - np.square(np.asarray(guess) - truth).mean() / truth.var()


TRIALS, ANY_TIME = np.arange(24), np.random.default_rng(1).permutation(110)[:24]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("where", "form"),
    [
        pytest.param(np.s_[:, 30], "ragged", id="ragged"),
        pytest.param(np.s_[:5, 30], "trials", id="one condition"),
        pytest.param(np.s_[:, 30, :6], "trials", id="few channels"),
        pytest.param(np.s_[:5, 30:32], "trials", id="two bins"),
        pytest.param(np.s_[TRIALS[:6], 29 + TRIALS[:6] % 3], "trials", id="jittered"),
        pytest.param(np.s_[TRIALS, ANY_TIME], "uncut", id="often"),
        pytest.param(np.s_[:6, 30], "uncut", id="regular"),
    ],
)
def test_what_recurs_is_kept_and_a_shock_beside_it_is_not(kind, where, form):
    rng, response = np.random.default_rng(0), np.zeros((24, 120, 20))
    response[where] = 1
    z = observe(rng, kind, tuned(rng), response * rng.uniform(0.5, 1.5, 20))
    z[0, 115] = SHOCK[kind]
    trials = {"trials": list(z), "uncut": [np.concatenate(z)], "ragged": [z[n, : 120 - 3 * n] for n in TRIALS]}[form]
    assert np.flatnonzero(set_aside(kind, trials)).tolist() == [115]


def test_a_rare_excursion_is_kept_if_it_rises_gradually():
    rng = np.random.default_rng(0)
    for shape, lost in ((np.hanning(12)[1:-1], 0), (np.ones(10), 30)):
        z, pattern = observe(rng, "gaussian", tuned(rng, 1, 4000)), rng.uniform(200, 600, 20)
        for start in (300, 1100, 3500):
            z[0, start : start + 10] += shape[:, None] * pattern
        assert set_aside("gaussian", z).sum() == lost


@pytest.mark.parametrize("artefact", ["shock", "noise", "dark frame", "code", "saturation at one time", "a few alike"])
def test_artefacts_are_not_saved_by_their_number(artefact):
    rng = np.random.default_rng(0)
    z, where = observe(rng, "gaussian", tuned(rng)) + rng.uniform(30, 90, 20), (TRIALS, ANY_TIME)
    if artefact == "shock":
        z[where] += 30
    elif artefact == "noise":
        z[where] += 30 * rng.normal(size=(24, 20))
    elif artefact == "dark frame":
        z[where] = rng.normal(size=(24, 20))
    elif artefact == "code":
        z[(*where, 3)] = -9999
    elif artefact == "saturation at one time":
        z[where := (TRIALS, 0 * TRIALS)] = 255
    else:
        z[where := (TRIALS[:4], ANY_TIME[:4])] += rng.uniform(10, 40, 20)
    assert np.flatnonzero(set_aside("gaussian", z)).tolist() == (120 * where[0] + where[1]).tolist()


@pytest.mark.parametrize(
    ("kind", "manifold", "least"), [("gaussian", "flat", 0.8), ("poisson", "curved", 0.7), ("events", "flat", 0.6)]
)
@torch.no_grad()
def test_a_response_stays_signal_in_a_new_trial_alone(kind, manifold, least, tmp_path):
    rng, response = np.random.default_rng(0), np.zeros((17, 120, 20))
    response[:, 30] = rng.uniform(0.5, 1.5, 20)
    z = torch.tensor(observe(rng, kind, tuned(rng, 17), response)).float()
    fit(z[:16], DT, 3, kind, manifold=manifold, max_epochs=8).save(tmp_path / "model.pt")
    model, trial = load(tmp_path / "model.pt"), z[16:]
    assert infer(model, trial).rates.values[0, 30].mean() > least * trial[0, 30].mean()
    assert LatentEncoder(model, "rates", causal=True)(trial)[0, 30].mean() > 0.5 * least * trial[0, 30].mean()
    assert StreamingEncoder(model, output="rates").chunk(trial[0, :31])[30].mean() > 0.5 * least * trial[0, 30].mean()
    trial[0, 70] = 3 * SHOCK[kind]
    with pytest.warns(UserWarning, match="treated as missing") as caught:
        assert infer(model, trial).rates.values[0, 70].mean() < 0.2 * trial[0, 30].mean()
    assert len({str(warning.message) for warning in caught if "missing" in str(warning.message)}) == 1


def test_a_frame_is_not_judged_by_the_next_trial():
    rng = np.random.default_rng(0)
    z = observe(rng, "gaussian", tuned(rng, 4))
    model = HSDE(GaussianHead(20, 2), DT).initialize(z)
    z[0, -1, :5] = z[1, 0, :5] = 14
    with pytest.warns(UserWarning, match="blank or saturated frame"):
        together, alone = model._batch(z[:2]).rows, model._batch(z[:1]).rows
    assert together[119:121].isnan().all()
    assert_close(together[:120], alone, equal_nan=True)


def test_groups_under_a_guide_are_screened_too():
    rng = np.random.default_rng(0)
    drive = tuned(rng, 4)
    z = np.dstack([observe(rng, kind, drive) for kind in ("poisson", "gaussian")])
    model = HSDE(GroupedHead([PoissonHead(20, 2), GaussianHead(20, 2)]), DT, guide=1)
    model.initialize(z, guide=list(drive[..., :1]))
    z[0, 5, 30] = 1e6
    with pytest.warns(UserWarning, match=r"channels \[30\]"):
        assert model._batch(z).rows[5, 30].isnan()


def rare_runs(rng):
    speed = 0.1 * rng.random((12, 200, 1))
    speed[[1, 6], 65:75, 0] += 15 * np.hanning(12)[1:-1]
    return speed, rng.poisson(0.3 + speed * rng.uniform(0, 0.3, 24)).astype(float)


def test_rare_runs_are_kept_and_glitches_are_not():
    speed, counts = rare_runs(np.random.default_rng(0))
    tracked = speed.copy()
    tracked[1, 70], tracked[3, 20], tracked[9, 150], tracked[10, 40:42] = 1e5, 15, -1e3, 15
    with pytest.warns(UserWarning, match="5 values far outside its usual range, in speed"):
        kept = without_glitches(torch.tensor(tracked).flatten(0, 1), ["speed"], list(torch.tensor(counts)))
    assert np.array_equal(kept.isnan().view(speed.shape), tracked != speed)


def test_rare_runs_are_predicted_at_their_size(tmp_path):
    speed, counts = rare_runs(np.random.default_rng(0))
    fit(counts, DT, 2, guide=list(speed), max_epochs=15).save(tmp_path / "model.pt")
    assert explained(infer(load(tmp_path / "model.pt"), counts).predicted_behavior, speed) > 0.8


def with_copies(rng, kind, drive):
    """Channels 20 and 21 repeat channel 0, and 22 repeats channel 1."""
    if kind == "gaussian":
        z = observe(rng, kind, drive)
        return np.dstack([z, z[..., [0, 0, 1]] * [1, -1, 5] + 0.2 * rng.normal(size=(*z.shape[:2], 3))])
    counts = rng.poisson(0.3 * np.logaddexp(0, drive))
    counts = np.dstack([counts, rng.binomial(counts[..., [0, 0, 1]], 0.8)]).astype(float)
    return counts * rng.gamma(20, 0.05, counts.shape) if kind == "events" else counts


@pytest.mark.parametrize(
    ("kind", "options"),
    [*((kind, {}) for kind in HEADS), ("poisson", {"manifold": "curved", "dynamics": "nonlinear"})],
    ids=[*HEADS, "nonlinear"],
)
@torch.no_grad()
def test_copies_count_once_and_get_their_own_rates(kind, options, tmp_path):
    rng = np.random.default_rng(0)
    drive = tuned(rng, 16, 80)
    z = torch.tensor(with_copies(rng, kind, drive)).float()
    fit(z, DT, 3, kind, max_epochs=6, **options).save(tmp_path / "model.pt")
    model = load(tmp_path / "model.pt")
    witness = witnesses(model.head)
    assert witness[0] == witness[20] == witness[21] != witness[1] == witness[22] and len(witness.unique()) == 20
    assert kind == "gaussian" or witness[20:].tolist() == [0, 0, 1]  # the units with the most spikes

    truth = 0.5 * drive if kind == "gaussian" else 0.3 * np.logaddexp(0, drive)
    factors = [1, 1, 1, -1, 5] if kind == "gaussian" else [1, 1, 0.8, 0.8, 0.8]
    if options:
        model.catalogue.weight.fill_(0.5)
    rates = model.predict(posterior := model(z, generator=seeded()))
    assert explained(rates[..., [0, 1, 20, 21, 22]] / torch.tensor(factors), truth[..., [0, 1, 0, 0, 1]]) > 0.7

    events, without = posterior.events, z.masked_fill(witness != torch.arange(23), torch.nan)
    assert_close(model(without, events=events).mean, model(z, events=events).mean, atol=0.02, rtol=0)
    new = torch.tensor(with_copies(rng, kind, drive[:1, :10])).float()[0]
    assert_close(*(StreamingEncoder(model).chunk(bins) for bins in (new, counted_once(model.head, new))))


def test_a_copy_stands_in_for_a_missing_channel_and_is_hidden_with_it():
    head = GroupedHead([PoissonHead(2, 1), PoissonHead(14, 1)])
    assert witnesses(head).equal(torch.arange(16))
    head.heads[1]._set_optional("witness", torch.tensor([3, 1, 2, 3, 3, *range(5, 14)]))
    z = torch.ones(3, 16)
    z[1:, 5] = z[2, 2] = torch.nan
    assert (~counted_once(head, z).isnan())[:, [2, 5, 6]].int().tolist() == [[0, 1, 0], [1, 0, 0], [0, 0, 1]]
    assert counted_once(head, z).nansum(1).tolist() == [14, 14, 14]
    for dim in (1, 12):
        folds = assign_folds(as_batch(np.zeros((8, 6, 16))), torch.arange(8), dim, witness=witnesses(head))
        assert (folds[:, [2, 6]] == folds[:, [5]]).all() and len(folds[:, 5].unique()) > 1


@pytest.mark.parametrize("channels", [3, 5, 8, 30])
@pytest.mark.parametrize("noise", [0.001, 0.03, 0.5])
def test_channels_that_are_only_tuned_alike_are_no_copies(channels, noise):
    rng = np.random.default_rng(channels)
    smooth, fast = tuned(rng, 8, 120, channels), rng.normal(size=(8, 120, 2)) @ rng.normal(size=(2, channels))
    for drive in (smooth, fast):
        drive[..., 1] = drive[..., 0]
        assert find_witnesses(as_batch(drive + noise * rng.normal(size=drive.shape)), torch.tensor(np.nan)) is None


def test_a_shared_response_and_a_chance_coincidence_make_no_copies():
    rng, response = np.random.default_rng(0), np.zeros((24, 120, 20))
    response[:, 30, :2] = 3
    z = observe(rng, "poisson", tuned(rng), response, rate=0.01)
    z[..., 2:6] = 0
    z[3, 50, 2:4] = z[4, 60, 4] = z[5, 60, 5] = 1
    assert find_witnesses(as_batch(z), torch.tensor(np.nan)) is None


def test_exact_copies_in_an_older_state_still_count_once():
    model = HSDE(head := GaussianHead(5, 2), DT)
    head.weight.detach()[3] = -head.weight.detach()[1]
    model.load_state_dict(model.state_dict() | {"head.share": torch.tensor([1, 0.5, 1, 0.5, 1])})
    assert witnesses(head).tolist() == [0, 1, 2, 1, 4]


@pytest.mark.parametrize("kind", HEADS)
def test_a_cell_that_was_silent_in_training_has_a_band(kind):
    rng = np.random.default_rng(0)
    z = observe(rng, kind, tuned(rng, 6), rate=0.5)
    z[..., 0] = 0
    results = infer(fit(z, DT, 2, kind, max_epochs=3), z)
    rate, band = results.rates.values[..., 0], results.rate_std.values[..., 0]
    if kind == "gaussian":
        assert abs(rate).max() < 1e-3 and band.mean() == pytest.approx(np.median(z.std((0, 1))), rel=0.2)
    else:  # about one spike in all the training data, give or take as much
        spike = 50 if kind == "events" else 1
        assert 0.2 < rate.sum() / spike < 5 and band.mean() > 0.5 * rate.mean()
