"""The sampler against the exact posterior of problems small enough for dense algebra.

Every tolerance is four or more standard errors of the Monte-Carlo estimate that it bounds.
"""

import copy
import functools
import re

import jax
import jax.export
import numpy as np
import pytest
from numpyro.diagnostics import effective_sample_size
from scipy import ndimage, special, stats

from benchmarks import calibration
from spiremap import SolverError
from spiremap.core.grid import hartley
from spiremap.core.metropolis import scale_from
from spiremap.core.parameters import Parameter
from spiremap.core.pytrees import to_host
from spiremap.core.roughness import Roughness
from spiremap.imaging.posterior import Posterior
from spiremap.observations.noise import NoiseState
from spiremap.observations.timelines.drift import one_over_f
from spiremap.priors.adaptive.prior import Adaptive
from spiremap.priors.point_sources.model import Sources
from spiremap.sample import evidence
from spiremap.sample.chains import Chains, Sampler, StoppingRule
from spiremap.sample.criterion import DRAW, FLUCTUATION, MEAN, TOLERANCE, Job
from spiremap.sample.devices import all_chains, key_for
from spiremap.sample.state import State, Tuning
from spiremap.sample.sweep import CHUNK, Schedule
from spiremap.spire.bands import BEAMS_PER_S
from tests.helpers.dense import Dense

pytestmark = pytest.mark.usefixtures("float64")

SIZE = SHAPE, _, _ = (10, 12), 8, 20
GAMMA_X, SLOPE, BEAM_SCALE = calibration.PARAMETERS.values()
DRIFT = one_over_f(BEAMS_PER_S)
ANCHORS = np.array([[3.4, 4.2], [6.1, 8.7]])
MODELS = {
    "beam": {},
    "time response": {
        "parameters": {"gamma_x": GAMMA_X, "slope": -2.5, "time_constant": Parameter(0, 0.3, 0.15)},
        "offsets": "detector",
        "drift": DRIFT,
        "memory_s": 3.3,
    },
    "rough, beam, sources": {
        "parameters": {"gamma_x": 1e-3, "slope": -2.5, "beam_scale": BEAM_SCALE},
        "offsets": "none",
    },
    "rough, drift": {"parameters": {"gamma_x": 1e-3, "slope": -2.5}, "drift": DRIFT},
}


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def adapted(spectrum, roughness, mean=None):
    """The adaptive prior as a warm start might leave it."""
    held = {"gamma_x": np.float64(1e-3), "slope": np.float64(-2.5)}
    return Adaptive(spectrum, roughness=roughness, values=held, modes=mean)


@functools.cache
def case(name, dtype=np.float64):
    """A model with data drawn from it: its dense form, its sampler, and the point of the fit."""
    random = np.random.default_rng(5)
    problem, observation = calibration.small_problem(*SIZE, **MODELS[name])
    if "rough" in name:
        fields = ndimage.gaussian_filter(random.normal(size=(3, *SHAPE)), (0, 1, 1), mode="wrap")
        # With ridges and no mean, as format 1 stored it; or as the network leaves it.
        ridge, mean = (
            (4 * fields[1:], None) if "drift" in name else (None, hartley(300 * fields[1]))
        )
        prior = adapted(problem.prior, Roughness(np.exp(2 * fields[0]), ridge), mean)
        problem = problem.under(prior, None)
    anchors = ANCHORS[: 2 * ("sources" in name)]
    if len(anchors):
        problem = problem.under(problem.prior, Sources.at(anchors, 2, SHAPE))

    dense = Dense(problem)
    drift_theta = np.array([1.5, 0.0])[: len(problem.noise.space.names)]
    point = np.concatenate([problem.space.start(), drift_theta, np.log([0.7, 1.5])])
    columns = dense.columns(point)
    root = problem.prior.root(dense.values(point), problem.fourier).ravel()[1:]
    unknowns = 30 * random.normal(size=columns.shape[-1])
    whitener = np.linalg.cholesky(dense.shape[1:, 1:]).T * root
    modes = np.linalg.solve(whitener, random.normal(size=len(root)))
    if problem.prior.mean is not None:
        modes += problem.prior.mean.ravel()[1:]
    unknowns[1 - dense.first :][: len(root)] = modes
    unknowns[len(root) + 1 :][: anchors.size * 3 // 2 : 3] = 1500
    noise = np.linalg.cholesky(dense.covariances(point)) @ random.normal(size=(*SIZE[1:], 1))
    problem = problem._replace(data=problem.noise.good * (columns @ unknowns + noise[..., 0]))

    dense = Dense(problem)
    # The fit is given: the warm start would look for sources and roughness of its own.
    point, hessian = dense.peak(point)
    theta, drift_theta, log_gamma = dense.split(point)
    sky, drift = dense.split(np.arange(len(point)))[:2]
    scales = scale_from(1.5 * hessian[sky][:, sky]), scale_from(hessian[drift][:, drift])
    workspace = calibration.workspace_of(problem, observation, dtype)
    fit = workspace.first_fit()
    fit = fit._replace(
        theta=theta,
        noise=fit.noise._replace(gamma=np.exp(log_gamma), theta=drift_theta),
        anchors=anchors,
        source_exponent=np.float64(1.2),
        tuning=Tuning(*scales, np.float64(0.1)),
    )
    return dense, Sampler(workspace, fit, 0), point


def run_chains(sampler, draws, min_ess=np.inf):
    """The draws that are kept make it run to its cap, so `min_ess` only sets its schedule."""
    *_, run = sampler.advance(sampler.begin(), StoppingRule(min_ess, draws, 2 * draws))
    return to_host(run)


def solve(sampler, number, criterion, tolerance_factor=1.0):
    start, tolerance = sampler.problem.empty_sky(), np.float64(tolerance_factor * TOLERANCE)
    return sampler.solve([Job(key_for(7, number), sampler.fit.theta, start, criterion, tolerance)])[
        0
    ]


@pytest.mark.parametrize("name", ["beam", slow("time response"), slow("rough, beam, sources")])
def test_draws_have_the_exact_mean_and_covariance(name):
    (dense, sampler, point), count = case(name), 1000
    noise, group = sampler.problem.noise, dense.problem.noise.group
    offsets_of, draws = jax.jit(type(noise).draw_offsets), []
    for number in range(count):
        solved = solve(sampler, number, DRAW)
        modes, amplitudes = to_host(solved.x)
        unknowns = [modes.ravel()[dense.first :], amplitudes.ravel()]
        if group is not None:
            residual = dense.problem.data - np.asarray(solved.model)
            offsets = np.asarray(offsets_of(noise, key_for(8, number), sampler.factors, residual))
            offsets = offsets + modes[0, 0] / np.sqrt(modes.size)
            unknowns.append(offsets[np.unique(group, return_index=True)[1]])
        draws.append(np.concatenate(unknowns))

    mean, factor, _ = dense.conditional(point)
    scores, size = (draws - mean) @ factor, len(mean)
    assert count * np.sum(scores.mean(axis=0) ** 2) < stats.chi2.isf(1e-4, size)
    covariance = scores.T @ scores / count
    assert np.trace(covariance) / size == pytest.approx(1, abs=4 * np.sqrt(2 / (count * size)))
    miss = count / 2 * np.sum((covariance - np.eye(size)) ** 2)
    assert miss < stats.chi2.isf(1e-5, size * (size + 1) / 2)
    exact = np.diag(np.linalg.inv(factor @ factor.T))
    np.testing.assert_allclose(np.var(draws, axis=0), exact, rtol=4.5 * np.sqrt(2 / count))


@pytest.mark.parametrize(
    "name, dtype, min_ess",
    [
        *(slow(name, np.float64, np.inf) for name in MODELS),
        slow("beam", np.float32, np.inf),
        slow("beam", np.float64, 1),  # after the first few sweeps, all are full
    ],
)
def test_the_sweep_gives_the_exact_marginals(name, dtype, min_ess):
    dense, sampler, _ = case(name) if dtype == np.float64 else case(name, dtype)
    draws = 3000 if name == "rough, drift" else 1500  # its knee has a long tail
    run = run_chains(sampler, draws, min_ess)
    assert run.kept.modes.dtype == dtype
    traces = run.traces
    chains = np.dstack([traces["theta"], traces["noise_theta"], np.log(traces["gamma"])])
    points, skies, weights = dense.quadrature(np.concatenate(chains))
    assert 1 / np.sum(weights**2) > 200

    # The sky too: a long wave, and the first source's flux or else the last mode.
    picked = [1 - dense.first, np.prod(SHAPE) - dense.first - (dense.problem.sources is None)]
    kept = np.hstack([leaf.reshape(len(leaf), -1) for leaf in run.kept])[:, dense.first :]
    chains = np.dstack([chains, kept[:, picked].reshape(-1, 2, 2).swapaxes(0, 1)])
    points = np.hstack([points, skies[:, picked]])
    for each in (points, chains):  # from logits to the parameters' places between their bounds
        each[..., :-4] = special.expit(each[..., :-4])
    assert_same_moments(chains, points, weights)


def assert_same_moments(chains, points, weights):
    mean = weights @ points
    std = np.sqrt(weights @ (points - mean) ** 2)
    for power in (1, 2):
        found, exact = ((chains - mean) / std) ** power, ((points - mean) / std) ** power
        size = np.minimum(effective_sample_size(found), 2 * chains.shape[1])
        variance = found.var(axis=(0, 1)) / size + weights**2 @ (exact - weights @ exact) ** 2
        assert size.min() > 60
        np.testing.assert_array_less(
            abs(found.mean(axis=(0, 1)) - weights @ exact), 4 * np.sqrt(variance)
        )


@pytest.mark.slow
def test_sweeps_that_keep_the_sky_leave_the_posterior_exact(monkeypatch):
    dense, sampler, _ = case("rough, drift")
    runs = sampler.advance(sampler.begin(), StoppingRule(100, 10**6))
    monkeypatch.setattr(Sampler, "finished", lambda *_: False)
    run = next(each for each in runs if each.draws >= 6000)
    assert run.traces["cg_steps"][:, :50].all() and run.sky_draws == 100 + 2 * (6000 - 50) // 5

    chains = np.dstack([run.traces["noise_theta"], np.log(run.traces["gamma"])])
    points, _, weights = dense.quadrature(np.concatenate(chains))
    for each in (points, chains):
        each[..., :2] = special.expit(each[..., :2])
    assert_same_moments(chains, points, weights)

    # The sums hold each sky once: a repeat would swell them.
    monkeypatch.undo()
    whole = run_chains(sampler, 1200)
    variances = [
        Posterior(sampler, each, StoppingRule(1, 1)).variance.modes for each in (run, whole)
    ]
    assert np.mean(variances[0] / variances[1]) == pytest.approx(1, abs=4 * np.sqrt(2 / 1200))


def test_no_sweep_saves_solves_if_that_would_be_wrong_or_could_exhaust_the_cap():
    def full_every(name, draws, kept=0, **rule):
        sampler = case(name)[1]
        traces = {"cg_steps": np.ones((2, draws)), "gamma": np.ones((2, draws, 2))}
        chains = Chains(None, draws, np.True_, traces, None, np.ones((kept, 2)))
        return sampler._schedule(chains, StoppingRule(100, 2000)._replace(**rule)).full_every

    for name in ("beam", "rough, drift"):
        assert full_every(name, 50) > 1 and full_every(name, 50, 9, keep_draws=9) > 1
    assert full_every("beam", 150) == full_every("rough, beam, sources", 50) == 1
    for rule in ({"min_ess": 101}, {"max_draws": 200}, {"keep_draws": 1}):
        assert full_every("rough, drift", 50, **rule) == 1
    assert full_every("rough, drift", 40, min_ess=10) == 1


@pytest.mark.parametrize("name", ["beam", slow("time response")])
def test_the_evidence_gradient_is_unbiased(name):
    dense, sampler, point = case(name)
    problem, theta, count = sampler.problem, sampler.fit.theta, 1000
    mean = solve(sampler, 0, MEAN, 1e-4).x

    @jax.jit
    def gradient(theta, dataless):
        z = evidence.Auxiliary.of(problem, theta, dataless)
        return evidence.evaluate(problem, theta, sampler.factors, mean, z).gradient

    dataless = FLUCTUATION, sampler.fit.tuning.tolerance_factor
    found = np.array(
        [gradient(theta, solve(sampler, number, *dataless)) for number in range(count)]
    )
    np.testing.assert_array_less(
        abs(found.mean(axis=0) - dense.gradient(point)[: len(theta)]),
        4 * found.std(axis=0) / np.sqrt(count),
    )


@pytest.mark.slow
def test_ranks_are_uniform():
    ranks, most, _, shrinkage = calibration.calibrate(30, SIZE, draws=50, thin=5)
    assert np.min(calibration.uniformity(ranks, most)) > 1e-3
    assert shrinkage.min() < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("variance", [0.8, 1.2])
def test_the_ranks_show_a_variance_that_is_a_fifth_off(variance):
    ranks, most, *_ = calibration.calibrate(30, SIZE, draws=50, thin=5, variance=variance)
    assert np.min(calibration.uniformity(ranks, most)) < 1e-3


@pytest.mark.slow
def test_later_chunks_and_new_data_compile_nothing(compiled):
    calibration.calibrate(2, SIZE, draws=10, thin=5, seed=1)
    compiled.clear()
    calibration.calibrate(3, SIZE, draws=30, thin=5, seed=2)
    assert not compiled
    jax.jit(lambda x: x + 1)(1.0)
    assert compiled


@pytest.mark.parametrize("quick", [False, True])
def test_a_missed_tolerance_gives_no_draw(quick):
    sampler = copy.copy(case("beam")[1])
    run = sampler.begin()
    sampler.solver = sampler.solver._replace(
        max_steps=jax.device_put(np.int32(2), jax.devices()[0])
    )
    with pytest.raises(SolverError):
        next(sampler.advance(run, StoppingRule(10, 10, 0, quick)))


def equations(jaxpr):
    for equation in jaxpr.eqns:
        if "exactly_summed" in str(equation.source_info.name_stack):  # in float64 on purpose
            continue
        if not equation.params.get("branches_platforms"):
            yield equation
        for value in jax.tree.leaves(equation.params):
            if hasattr(value, "eqns"):
                yield from equations(value)


def float32_chunk():
    """Every part of the model at once, and larger, so that stray arrays stand out by their size."""
    shape, random = (40, 48), np.random.default_rng(0)
    parameters = calibration.PARAMETERS | {"time_constant": Parameter(0, 0.1, 0.05)}
    problem, observation = calibration.small_problem(
        shape, 24, 80, parameters, drift=DRIFT, memory_s=1.3
    )
    problem = problem.under(problem.prior, Sources.at(ANCHORS, 2, shape))
    workspace = calibration.workspace_of(problem, observation, np.float32)
    roughness = Roughness(np.exp(0.1 * random.normal(size=shape)), np.zeros((2, *shape)))
    fit = workspace.first_fit()._replace(
        theta=np.zeros(2),
        noise=NoiseState(np.ones(2), np.zeros(2), np.zeros(24, np.float32)),
        anchors=ANCHORS,
        source_exponent=np.float64(1.2),
        prior=adapted(problem.prior, roughness),
        tuning=Tuning(np.eye(2), np.eye(2), np.float64(1)),
    )
    sampler = Sampler(workspace, fit, 0)
    state = State(fit.theta, fit.noise, fit.mean, fit.mean, 1.0)
    states = jax.tree.map(lambda leaf: np.stack([leaf] * 2), state)
    model = sampler.model._replace(solver=sampler.solver._replace(max_steps=np.int32(3)))
    arguments = sampler.keys, states, model, Schedule(np.int64(0), True, np.int64(1))
    unoptimised = {"xla_backend_optimization_level": 0}
    chunk = jax.jit(all_chains(workspace.devices.mesh).__wrapped__, compiler_options=unoptimised)
    return chunk, arguments, min(problem.data.size, np.prod(shape))


@pytest.mark.slow
def test_a_chunk_makes_no_transfer():
    chunk, arguments, _ = float32_chunk()
    on_device = jax.device_put(arguments)
    with jax.transfer_guard("disallow"):
        assert jax.block_until_ready(chunk(*on_device)).info.sky.steps.shape == (2, CHUNK)
        with pytest.raises(jax.errors.JaxRuntimeError, match="Disallowed"):
            chunk(arguments[0], *on_device[1:])


@pytest.mark.anyjax
def test_the_float32_chunk_lowers_for_cuda_and_stays_on_the_device():
    chunk, arguments, large = float32_chunk()
    traced = chunk.trace(*arguments).jaxpr
    assert not [each.shape for each in traced.consts if each.size >= large and each.dtype != bool]
    for equation in equations(traced.jaxpr):
        assert not re.search("callback|feed|debug", equation.primitive.name)
        assert not any(equation.params.get("devices", ()))  # no move to a given device
        for array in (variable.aval for variable in equation.outvars):
            assert not (array.dtype in (np.float64, np.complex128) and array.size >= large), (
                equation
            )

    module = jax.export.export(chunk, platforms=["cuda"])(*arguments).mlir_module()
    assert "stablehlo.fft" in module and "stablehlo.while" in module
    assert not re.search(r"callback|lapack|stablehlo\.(send|recv|infeed|outfeed)", module)
    # Data reach the program as arguments; a captured array would be written out in it.
    for sizes in re.findall(
        r"stablehlo\.constant dense<[\"\[][^\n]*tensor<([\dx]+)x(?:f|complex)", module
    ):
        assert np.prod([int(size) for size in sizes.split("x")]) < large
