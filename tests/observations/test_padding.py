"""Shapes are rounded up, so that like fields share code. The padding must count for nothing."""

import dataclasses

import jax
import numpy as np
import pytest

import spiremap
from spiremap.core import compilation
from spiremap.imaging.fit import plan_for
from spiremap.pipeline.mapping import dataset_of, prior_for
from spiremap.pipeline.settings import Settings


def likelihood_of(data):
    settings = Settings(beam="gaussian")
    dataset = dataset_of(data, settings)
    plan = plan_for(dataset.observation, prior_for(dataset, settings))
    return dataset.observation.likelihood(plan._replace(unit=1.0)), plan.grid


@jax.jit
def misfit(likelihood, state, modes):
    """The chi-square of a sky and its gradient, at a given level of noise."""
    data, forward, noise = likelihood
    factors = noise.factorise(state._replace(gamma=1 + 0 * state.gamma))
    return jax.value_and_grad(lambda x: noise.chi_square(factors, data - forward.operator({})(x)))(
        modes
    )


@pytest.mark.parametrize("kind", ["timelines", "maps"])
@pytest.mark.slow
def test_padding_leaves_the_likelihood_as_it_is(kind, monkeypatch, float64):
    data = getattr(spiremap.simulate("cirrus", size_arcmin=3), kind)
    if kind == "maps":
        data = dataclasses.replace(data, maps=data.maps * 2)
    found = []
    for ratio in (1 + 1e-9, 1.5):
        monkeypatch.setattr(compilation, "_PADDING_RATIO", ratio)
        likelihood, grid = likelihood_of(data)
        modes = np.random.default_rng(0).normal(size=grid.shape)
        answers = misfit(likelihood, likelihood.noise.start(), modes)
        found.append((likelihood.data.size, *map(np.asarray, answers)))
    (size, chi_square, gradient), padded = found
    assert padded[0] > size
    assert padded[1] == pytest.approx(chi_square, rel=1e-9)
    np.testing.assert_allclose(padded[2], gradient, atol=1e-8 * abs(gradient).max())


def test_a_padded_length_is_enough_and_is_its_own():
    counts = np.arange(1, 5000)
    lengths = np.array([compilation.padded_length(each) for each in counts])
    assert np.all((lengths >= counts) & (lengths < 1.1 * counts))
    assert all(compilation.padded_length(each) == each for each in set(lengths))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["timelines", "maps"])
def test_a_field_with_a_few_data_less_compiles_nothing(kind, compiled):
    first, second = (
        getattr(spiremap.simulate("cirrus", size_arcmin=5, seed=n), kind) for n in (0, 1)
    )
    spiremap.make_map(first, beam="gaussian", min_ess=5, progress=False)
    compiled.clear()
    spiremap.make_map(trimmed(second), beam="gaussian", min_ess=5, progress=False)
    assert not compiled


def trimmed(data):
    """Less a line and the last sample of the others, or less some pixels."""
    if isinstance(data, spiremap.Maps):
        (whole,) = data.maps
        image = whole.image.copy()
        image[10, 10:15] = np.nan
        return dataclasses.replace(data, maps=(dataclasses.replace(whole, image=image),))
    legs = [dataclasses.replace(leg, good=leg.good.copy()) for leg in data.legs]
    legs[0].good[0] = False
    for leg in legs:
        leg.good[:, -1] = False
    return dataclasses.replace(data, legs=tuple(legs))
