"""What areas share, on latents whose shared signals and delays are known."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from numpy.testing import assert_allclose
from scipy.linalg import subspace_angles
from scipy.ndimage import gaussian_filter1d
from sklearn.linear_model import Ridge
from sklearn.preprocessing import StandardScaler

from torch_hsde import plots
from torch_hsde.analysis import areas, communication
from torch_hsde.plots.report import write_communication

DT, FINE = 0.02, 4  # signals have four steps a bin, so that a delay can lie between bins


def smooth(random, trials, bins, dims, width=3.0):
    """(trials, FINE * bins, dims) of unit variance, with `width` in bins."""
    margin = round(4 * FINE * width)
    noise = random.normal(size=(trials, FINE * bins + 2 * margin, dims))
    return gaussian_filter1d(noise, FINE * width, axis=1)[:, margin:-margin] * (2 * np.pi**0.5 * FINE * width) ** 0.5


def signals(seed, delays=(), trials=80, bins=40, width=3.0):
    """Two areas' (trials, bins, k): signals that the second has `delays` bins later, and two of their own each."""
    fine = smooth(np.random.default_rng(seed), trials, bins + 40, len(delays) + 4, width)
    steps = FINE * (20 + np.arange(bins))
    later = [fine[:, steps - round(FINE * delay), index] for index, delay in enumerate(delays)]
    return fine[:, steps, :-2], np.dstack([*later, fine[:, steps, -2:]])


def as_results(signal, seed, noise=0.2, **labels):
    """As `infer` gives them. The latents mix the signals, and the channels are those with noise of variance 1."""
    random, (trials, bins, dims) = np.random.default_rng([seed, 1]), signal.shape
    mixing, _ = np.linalg.qr(random.normal(size=(dims, dims)))
    latents = (signal + noise * smooth(random, trials, bins, dims, 1.5)[:, ::FINE]) @ mixing
    series = {"latents": latents, "latent_std": 0 * latents + noise}
    channels = {"rates": signal, "observed": signal + random.normal(size=signal.shape)}
    variables = {name: (("trial", "time", "latent"), values) for name, values in series.items()}
    variables |= {name: (("trial", "time", "channel"), values) for name, values in channels.items()}
    of_trials = {"clock_offset": np.zeros(trials)} | labels
    coordinates = {name: ("trial", values) for name, values in of_trials.items()} | {"time": DT * np.arange(bins)}
    return xr.Dataset(variables, coordinates, {"dt": DT})


def named(*signals, **options):
    return {name: as_results(signal, ord(name), **options) for name, signal in zip("ABC", signals, strict=False)}


def ragged(results, seed=0):
    lengths = xr.DataArray(np.random.default_rng(seed).integers(20, 41, len(results["A"].trial)), dims="trial")
    return {name: area.where(area.time < DT * lengths) for name, area in results.items()}


@pytest.fixture(scope="module")
def table():
    return communication(named(*signals(0, (1.5, -0.75), 150)))


def test_lagged_moments_are_of_equally_many_overlapping_bins():
    x, y = np.random.default_rng(0).normal(size=(2, 3, 12, 2))
    x[0, 8:] = y[0, 8:] = np.nan
    ends = {0: [0, 1], 1: [0.5, 1], 2: [1, 1]}
    for lag, moments in enumerate(areas._lagged_moments(x, y, 2), -2):
        expected = 0
        for first, second in zip(x, y, strict=True):
            rows = pd.DataFrame(np.c_[first, pd.DataFrame(second).shift(-lag)]).dropna()
            weights = np.r_[ends[abs(lag)], np.ones(len(rows) - 4), ends[abs(lag)][::-1]]
            expected += weights.sum() * np.cov(rows.T, aweights=weights, ddof=0)
        assert_allclose(moments, expected, atol=1e-12)


def test_the_strongest_pair_has_the_least_principal_angle(monkeypatch):
    monkeypatch.setattr(areas, "_RIDGE", 1e-9)
    x, y = (area.latents.values for area in named(*signals(1, (2,), 30)).values())
    moments = np.array([areas._lagged_moments(a[None], b[None], 4) for a, b in zip(x, y, strict=True)])
    (dimension,) = areas._shared_dimensions(moments, 3, 0.01, np.random.default_rng(0))
    spans = [np.vstack(values - values.mean(1, keepdims=True)) for values in (x[:, 1:-3], y[:, 3:-1])]
    assert dimension.correlogram[4 + 2] == pytest.approx(np.cos(subspace_angles(*spans).min()), abs=1e-5)


def test_the_null_is_that_of_all_signs():
    products = np.random.default_rng(1).normal(size=(8, 3, 2, 2))
    every = [np.tensordot(2 * np.array(signs) - 1, products, 1) for signs in np.ndindex((2,) * 8)]
    statistics = (np.linalg.svd(every, compute_uv=False) ** 4).sum(2).max(1)
    exact = np.mean(statistics >= statistics[-1] * (1 - 1e-9))
    assert 0.05 < exact < 0.95
    assert areas._flip_signs(products, 0.0005, np.random.default_rng(1)) == pytest.approx(exact, abs=0.01)


def test_the_prediction_is_a_ridge_regression_on_lags(monkeypatch):
    monkeypatch.setattr(areas, "_PENALTIES", [30.0])
    source, target = np.random.default_rng(0).normal(size=(2, 3, 1, 40, 2))
    folds = torch.stack([areas.regression_moments(x, y, 1) for x, y in zip(source, target, strict=True)])
    lagged = [pd.DataFrame(x[0]).shift([-1, 0, 1]).fillna(0).values for x in source]
    scaler = StandardScaler().fit(np.vstack(lagged[:2]))
    ridge = Ridge(30).fit(scaler.transform(np.vstack(lagged[:2])), np.vstack(target[:2, 0]))
    error = np.square(ridge.predict(scaler.transform(lagged[2])) - target[2, 0]).sum()
    assert areas.held_out_error(folds[:2], folds[2], 2).item() == pytest.approx(error)


def test_two_signals_of_like_strength_keep_their_own_delays(table):
    table = table.sort_values("delay")
    assert list(table) == ["first", "second", "correlation", "delay", "delay_std", "p_value", "leader"]
    assert_allclose(table["delay"], [-0.015, 0.03], atol=0.002)
    assert list(table["leader"]) == ["B", "A"]
    assert_allclose(table["correlation"], 1 / 1.05, atol=0.015)
    assert_allclose(table.shares, 0.5, atol=0.05)
    # Half of the signals' variance is shared, and once centred they have about 0.75 of the noise's.
    assert_allclose(table.prediction, [[np.nan, 0.2], [0.2, np.nan]], atol=0.03)


def test_time_courses_are_the_shared_signals(table):
    courses = table.time_courses.sel(dimension=table["delay"].idxmax())
    for course, signal in zip(courses, signals(0, (1.5, -0.75), 150), strict=True):
        fluctuation = signal[..., 0] - signal[..., 0].mean(1, keepdims=True)
        assert abs(np.corrcoef(course.values.ravel(), fluctuation.ravel())[0, 1]) > 0.9
    assert xr.corr(*courses) > 0.7


@pytest.mark.parametrize("layout", ["ragged", "uncut", "few long trials"])
def test_other_layouts_give_the_delay(layout):
    shape = {"ragged": (80, 40), "uncut": (1, 4000), "few long trials": (3, 1500)}[layout]
    results = named(*signals(2, (2.25,), *shape))
    table = communication(ragged(results) if layout == "ragged" else results)
    assert abs(table["delay"].item() - 0.045) < 3 * table["delay_std"].item() < 0.012
    assert table.time_courses.shape == (1, 2, *shape)


def test_intervals_cover_the_delay_and_none_gives_a_direction():
    tables = [communication(named(*signals(seed, (0,), 60, 30), noise=0.6), max_delay=0.1) for seed in range(16)]
    strongest = pd.concat([table[:1] for table in tables])
    assert len(strongest) == 16 and strongest["leader"].count() <= 2
    assert 0.6 < strongest["delay_std"].mean() / strongest["delay"].std() < 1.7


def test_a_slow_signals_delay_is_not_drawn_to_zero():
    table = communication(named(*signals(0, (4,), 1000, 30, width=6), noise=0.4))
    assert table["delay"].item() == pytest.approx(0.08, abs=0.005)


def test_groups_that_are_alike_count_for_less():
    products = np.random.default_rng(0).normal(size=(10, 1, 6, 6)).repeat(4, 0)
    assert areas._flip_signs(products, 0.01, np.random.default_rng(1)) > 0.05
    shuffled = np.random.default_rng(2).permutation(products)
    assert areas._flip_signs(shuffled, 0.01, np.random.default_rng(1)) < 0.01


def test_a_delay_beyond_the_window_is_no_delay():
    results = named(*signals(3, (6,)))
    table = communication(results, max_delay=0.08)
    assert len(table) and table[["delay", "delay_std", "leader"]].isna().all(axis=None)
    assert plots.communication(table).axes[2].get_title("left") == "B after A: no peak"
    assert_allclose(communication(results)["delay"], [0.12], atol=0.003)


def test_a_steady_rotation_gives_no_direction():
    angle = np.random.default_rng(0).uniform(0, 2 * np.pi, (80, 1, 1)) + 0.3 * np.arange(40)[:, None] + [0, np.pi / 2]
    table = communication(named(np.cos(angle), np.cos(angle - 0.6)))
    assert len(table) == 2 and table["leader"].isna().all()


def confounded(seed, kind):
    """Unrelated areas, of which one latent each has something in common."""
    random, shape = np.random.default_rng([seed, 2]), (1, 3200) if kind == "session" else (80, 40)
    order, bump = random.permutation(80), 4 * np.hanning(40)
    labels = {"side": np.array(["left", "right"])[order % 2], "loud": order // 2 % 2, "reaction": random.random(80)}
    common = {
        "stimulus": lambda: bump + np.zeros((80, 1)),
        "conditions": lambda: np.outer(order % 4 % 3 == 0, 2 * bump),
        "drift": lambda: random.normal(size=(80, 1)).cumsum(0),
        "fading": lambda: np.outer(order / 80, bump),  # in the order of the clock, which is not that of the file
        "session": lambda: 3 * np.sin(np.linspace(0, 6, 3200))[None],
    }[kind]()
    labels = {"conditions": labels, "fading": {"clock_offset": order}}.get(kind, {})
    return named(*(area + common[..., None] * [1, 0] for area in signals(seed, (), *shape)), **labels)


@pytest.mark.parametrize("kind", ["stimulus", "conditions", "drift", "fading", "session"])
def test_what_is_only_common_is_no_communication(kind):
    tables = [communication(confounded(seed, kind)) for seed in range(3)]
    tables += [] if kind == "session" else [communication(ragged(confounded(3, kind)))]
    for table in tables:
        assert table.empty and (table.shares["private"] == 1).all()
        assert abs(table.prediction).max(axis=None) < 0.015


def test_conditions_count_unless_all_their_labels_are_used():
    results = confounded(0, "conditions")
    assert communication(results).conditions == ["side", "loud"]
    assert len(communication(results, by="side")) == len(communication(results, by=[])) == 1
    results["A"].coords["image"] = "trial", np.random.default_rng(0).permutation(80) // 2
    with pytest.warns(UserWarning, match="'image'.*may pass for communication"):
        communication(results)


@pytest.mark.parametrize("is_sorted", [False, True])
def test_a_response_that_fades_between_the_repeats_of_a_condition_is_no_communication(is_sorted):
    image = np.random.default_rng(0).permutation(100) % 25
    if is_sorted:  # a file by condition, without a clock
        image, fading = np.sort(image), np.arange(100) % 4 / 3
    else:
        fading = np.linspace(1, 0, 100)
    common = np.outer(fading * (1 + image % 3), 4 * np.hanning(40))[..., None] * [1, 0]
    assert communication(named(*(area + common for area in signals(0, (), 100)), image=image)).empty
    related = named(*(area + common.repeat([1, 2], 2) for area in signals(0, (1.5,), 100)), image=image)
    assert_allclose(communication(related)["delay"], [0.03], atol=0.004)


@pytest.mark.parametrize("cause", ["contrast", "speed", None])
def test_a_label_or_a_behaviour_that_explains_a_dimension_is_named(cause, recwarn):
    random = np.random.default_rng(0)
    contrast, speed = random.random(80), smooth(random, 80, 40, 1)[:, ::FINE]
    common = {"contrast": np.outer(contrast, 12 * np.hanning(40))[..., None], "speed": 2 * speed}
    activity = [area + common[cause] * [1, 0] for area in signals(0)] if cause else signals(0, (1,))
    behavior = xr.DataArray(speed, {"behavior_name": ["speed"]}, ("trial", "time", "behavior_name"))
    results = {name: area.assign(behavior=behavior) for name, area in named(*activity, contrast=contrast).items()}
    assert len(communication(ragged(results))) == 1
    said = [str(warning.message).partition(",")[0] for warning in recwarn]
    assert said == ([f"Both areas follow '{cause}' in dimension 0"] if cause else [])


def test_the_time_courses_of_a_session_lack_its_slow_change():
    first, second = signals(0, (1,), 1, 3200)
    slow = np.linspace(-5, 5, 3200)[:, None]
    (course,) = communication(named(first + slow, second + slow)).time_courses.values[:, 0, 0]
    assert abs(np.corrcoef(course, first[0, :, 0])[0, 1]) > 0.9


def test_coarser_bins_keep_the_delay_in_seconds():
    results = {name: area.isel(time=slice(0, None, 2)) for name, area in named(*signals(0, (2,))).items()}
    assert_allclose(communication(results)["delay"], [0.04], atol=0.006)


def test_inputs_and_gaps_in_both_areas_are_left_out():
    results, pulses = named(*signals(4)), smooth(np.random.default_rng(5), 80, 40, 1)[:, ::FINE]
    driven = {name: area.assign(latents=area.latents + pulses) for name, area in results.items()}
    assert len(communication(driven)) == 1
    assert communication({name: driven[name].assign(undriven_latents=results[name].latents) for name in "AB"}).empty

    results, is_seen = confounded(0, "stimulus"), xr.DataArray(pulses[..., 0] < 1, dims=("trial", "time"))
    blanked = {name: area.assign(latents=area.latents * is_seen) for name, area in results.items()}
    assert len(communication(blanked))
    assert communication(
        {name: area.assign(observed=area.observed.where(is_seen)) for name, area in blanked.items()}
    ).empty


def test_a_signal_that_three_areas_share_counts_once():
    first, second = signals(6, (1,))
    third = np.dstack([first[..., 0], signals(7)[0][..., 0]])
    table = communication(named(first, second, third))
    assert table[["first", "second"]].values.tolist() == [["A", "B"], ["A", "C"], ["B", "C"]]
    assert_allclose(table["delay"], [0.02, 0, -0.02], atol=0.003)
    assert_allclose(table.shares["shared"], [0.32, 0.32, 0.48], atol=0.06)


def test_silent_areas_share_nothing():
    results = named(*signals(6, (1,)))
    silent = results["A"].assign({name: 0 * results["A"][name] for name in ("latents", "rates", "observed")})
    table = communication(results | {"C": silent, "D": silent})
    assert table[["first", "second"]].values.tolist() == [["A", "B"]]
    assert table.prediction["C"].isna().all() and abs(table.prediction.loc["C", "A"]) < 1e-9


def test_bad_input_is_refused():
    results = named(*signals(0))
    first, second = results.values()
    for message, given, options in [
        ("two or more areas", first, {}),
        ("two or more areas", {"A": first}, {}),
        ("B has other trials", {"A": first, "B": second.isel(trial=slice(70))}, {}),
        ("latents of one fit", {"A": first.isel(channel=[0]), "B": first.isel(channel=[1])}, {}),
        ("no bin in which", {"A": first, "B": second.assign(observed=second.observed * np.nan)}, {}),
        ("without causal", {"A": first, "B": second.assign_attrs(causal=1)}, {}),
        ("from 0.02 to 0.26 seconds", results, {"max_delay": 200}),
        ("no label 'side'", results, {"by": "side"}),
        ("9 pairs of trials", named(*signals(0, trials=16)), {}),
        ("too short", named(*signals(0, bins=5)), {}),
    ]:
        with pytest.raises(ValueError, match=message):
            communication(given, **options)


def test_more_areas_need_more_trials_before_any_fit():
    areas.require_enough([40] * 18, DT, None, 2)
    with pytest.raises(ValueError, match="11 pairs"):
        areas.require_enough([40] * 18, DT, None, 3)


def test_rows_keep_their_own_curves(table):
    row = pickle.loads(pickle.dumps(table))[1:]
    correlogram, courses = plots.communication(row).axes[2:]
    assert_allclose(correlogram.lines[-1].get_ydata(), table.correlograms[1])
    assert_allclose(courses.lines[1].get_ydata()[:40], table.time_courses[1, 1, 0])
    assert f"{row['leader'][1]} leads" in correlogram.get_title("left")
    with pytest.raises(TypeError, match="their index"):
        plots.communication(row.reset_index(drop=True))


def test_no_dimension_still_gives_a_figure_and_a_page(tmp_path):
    table = communication(dict(zip(("<b>", "$x^$"), named(*signals(0)).values(), strict=True)))
    plots.communication(table).savefig(tmp_path / "figure.png", dpi=30)
    write_communication(tmp_path / "page.html", "areas", table, {})
    page = (tmp_path / "page.html").read_text("utf-8").rpartition("<body>")[2]
    assert "No dimension holds" in page and "<b>" not in page and "image/svg+xml" in page
