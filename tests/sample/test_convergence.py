"""What counts as converged."""

import numpy as np
import pytest
from numpyro.diagnostics import effective_sample_size

from spiremap import SpiremapWarning, load, make_map, simulate
from spiremap.imaging import warm_start
from spiremap.sample.diagnostics import Convergence


def passes(spoil, trials=100):
    draws = np.random.default_rng(0).normal(size=(trials, 4, 100))
    return np.mean([Convergence.of({"a": spoil(each)}).reached(100) for each in draws])


@pytest.mark.parametrize("shape", [lambda x: x, np.exp, lambda x: x**5])
def test_independent_draws_pass_whatever_their_tails(shape):
    assert passes(shape) > 0.95


@pytest.mark.parametrize(
    "spoil",
    [
        pytest.param(lambda x: x * [[0], [1], [1], [1]], id="one chain frozen"),
        pytest.param(lambda x: np.r_[x[:3], x[3:] * (np.arange(100) < 50)], id="freezes half way"),
        pytest.param(lambda x: 0 * x, id="all frozen"),
        pytest.param(lambda x: x * [[0.15], [1], [1], [1]], id="one chain too narrow"),
        pytest.param(lambda x: (x + [[2], [0], [0], [0]]) ** -1, id="apart, with heavy tails"),
        pytest.param(lambda x: np.where(x == x.max(), np.nan, x), id="not a number"),
    ],
)
def test_faulty_chains_never_pass(spoil):
    assert passes(spoil) == 0


def test_a_negative_effective_size_is_a_failure():
    draws = (-1) ** np.arange(100) * np.random.default_rng(0).uniform(1, 2, (4, 100))
    assert effective_sample_size(draws) < 0
    found = Convergence.of({"a": draws})
    assert found.max_rhat < 1.05 and not found.reached(1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "sky, settings",
    [
        ("nebula", {"size_arcmin": 4, "seed": 2, "brightness": 30}),
        ("nebula", {"size_arcmin": 4, "seed": 2, "brightness": 3000}),
        ("small", {"knee": 0.1, "glitches": 1e-3}),
    ],
    ids=["white", "centroids", "drifts"],
)
def test_the_warm_start_of_a_map_ends_whichever_noise_is_the_larger(sky, settings):
    data = simulate(sky, **settings).maps
    assert make_map(data, quick=True, progress=False).diagnostics["warm_start_converged"]


@pytest.mark.slow
def test_a_warm_start_cut_short_says_so_even_when_resumed(monkeypatch, tmp_path):
    data = simulate("cirrus", size_arcmin=4, seed=2).timelines
    options = {"noise": "white", "quick": True, "progress": False}
    assert make_map(data, **options).diagnostics["warm_start_converged"]
    options["checkpoint"] = tmp_path / "run.npz"
    for name in ("_MOST_ROUNDS", "_EARLY_ROUNDS"):
        monkeypatch.setattr(warm_start, name, 1)
    for resume in (False, True):
        with pytest.warns(SpiremapWarning, match="warm start did not converge"):
            result = make_map(data, **options, resume=resume)
        monkeypatch.undo()
    result.save(tmp_path / "map.fits")
    assert load(tmp_path / "map.fits").diagnostics["warm_start_converged"] is False
