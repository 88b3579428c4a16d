import subprocess
import sys
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from spiremap import figures
from spiremap.core.errors import InputError
from spiremap.core.wcs import pixel_positions
from spiremap.results.record import per_mjy_sr
from tests.helpers.pages import images, lines
from tests.helpers.results import grid, synthetic

RESULT, TRUTH = synthetic()
QUICK, _ = synthetic(quick=True, kept=0, size=24)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", [each for each in figures.__all__ if "dust" not in each])
def test_every_figure_renders_for_a_quick_run_without_draws(name):
    arguments = [(QUICK.naive, QUICK.wcs)] if name == "residuals" else []
    assert getattr(figures, name)(QUICK, *arguments)._repr_png_().startswith(b"\x89PNG")


def test_pyplot_is_left_alone():
    script = (
        "import sys; from tests.helpers.results import synthetic;"
        "from spiremap import figures;"
        "figures.error(synthetic(size=16)[0])._repr_png_();"
        "sys.exit('matplotlib.pyplot' in sys.modules)"
    )
    script = f"import sys; sys.path[:0] = {sys.path!r};" + script
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


@pytest.mark.parametrize("peaky", [False, True])
def test_maps_share_a_scale_that_shows_faint_and_bright(peaky):
    result, truth = synthetic(peaky=peaky, kept=0)
    shown = images(figures.maps(result, SimpleNamespace(truth=truth[0], wcs=truth[1])))
    assert len(shown) == 4 and shown[0].norm is shown[1].norm is shown[2].norm
    faint, bright = shown[2].norm(np.nanpercentile(result.image, [25, 75]))
    assert bright - faint > 0.15
    assert np.nanmean(result.image > shown[2].norm.vmax) < 0.02


def test_a_truth_on_another_grid_and_zero_level_leaves_no_residual():
    def sky(wcs, shape):
        ra, dec = pixel_positions(wcs, shape)
        return 10 * np.sin(200 * ra) + 7 * np.cos(130 * dec)

    result = synthetic(frame="galactic", unit="Jy/beam", kept=0)[0]
    image = 0 * result.image + per_mjy_sr(result) * sky(result.wcs, result.image.shape)
    wcs, shape = grid(200, 3.0)
    truth = sky(wcs, shape) + 40
    truth[0, 0] = np.nan
    residual = images(figures.residuals(replace(result, image=image), (truth, wcs)))[1].get_array()
    assert residual.count() == np.isfinite(image).sum()
    assert abs(residual).max() < 1e-3 * np.nanstd(image)


def test_profile_follows_the_map_with_its_band():
    figure = figures.profile(RESULT, TRUTH, start=RESULT.wcs.pixel_to_world(20, 48), end=(48, 70))
    distance, values = lines(figure)["deconvolved"]
    np.testing.assert_allclose(distance, 4 * np.arange(51), atol=1e-3)
    np.testing.assert_allclose(values, RESULT.image[48, 20:71])
    band = figure.axes[0].collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx((RESULT.image + 2 * RESULT.error)[48, 20:71].max())


def test_the_spectrum_of_white_noise_is_its_variance_times_the_pixel_area():
    noise = 0 * RESULT.image + np.random.default_rng(1).normal(100, 3, RESULT.draws.shape)
    figure = figures.spectra(replace(RESULT, image=noise[0], draws=noise))
    frequency, power = lines(figure)["deconvolved"]
    assert power[frequency > 0.05].mean() == pytest.approx(9 * 16, rel=0.1)
    x, y = figure.axes[0].collections[0].get_paths()[0].vertices.T
    assert y[x == x.max()].min() < 9 * 16 < y[x == x.max()].max()


def test_the_edge_of_the_field_does_not_leak_into_the_spectrum():
    wave = 0 * RESULT.image + np.sin(2 * np.pi * 0.015 * 4 * np.arange(RESULT.image.shape[1]))
    frequency, power = lines(figures.spectra(replace(RESULT, image=wave)))["deconvolved"]
    assert frequency[power.argmax()] == pytest.approx(0.015, rel=0.1)
    assert power[frequency > 0.06].max() < 1e-6 * power.max()


def test_traces_show_what_was_asked_for():
    np.testing.assert_array_equal(
        figures.chains(RESULT, ["eta"]).axes[0].lines[1].get_ydata(), RESULT.chains["eta"][1]
    )
    np.testing.assert_array_equal(
        figures.offsets(RESULT, "PMWA3").axes[0].lines[0].get_ydata(), RESULT.offsets[0, :, 2]
    )
    shown = images(figures.correlations(RESULT, "eta", (48, 48)))[0].get_array()
    np.testing.assert_array_equal(shown, RESULT.correlation("eta", (48, 48)))


@pytest.mark.parametrize(
    "call, cause",
    [
        (lambda: figures.maps(RESULT, TRUTH[0]), "truth must be"),
        (lambda: figures.spectra(RESULT, (TRUTH[0] * np.nan, TRUTH[1])), "does not overlap"),
        (lambda: figures.profile(RESULT, start=(3, 3)), "both"),
        (lambda: figures.chains(RESULT, ["beta"]), "choose from gamma_x"),
        (lambda: figures.offsets(replace(RESULT, offsets=None)), "no offset"),
    ],
)
def test_bad_requests(call, cause):
    with pytest.raises(InputError, match=cause):
        call()
