"""Synthetic results for the tests of the output side: a known sky plus errors of known size."""

from dataclasses import replace

import numpy as np
from astropy.table import Table
from scipy import ndimage

from spiremap.core.units import unit_factor
from spiremap.pipeline.output_grid import output_grid
from spiremap.results.result import Result
from spiremap.spire.bands import BANDS

RA, DEC = 83.6, -5.4


def grid(size=96, pixel=4.0, frame="icrs"):
    half = (size - 1.5) / 2 * pixel / 3600
    ra = RA + half * np.array([-1, 1, 0, 0]) / np.cos(np.radians(DEC))
    return output_grid(ra, DEC + half * np.array([0, 0, -1, 1]), pixel_arcsec=pixel, frame=frame)


def cirrus(rng, shape):
    frequency = np.hypot(*np.meshgrid(*map(np.fft.fftfreq, shape), indexing="ij"))
    frequency[0, 0] = np.inf
    sky = np.fft.ifft2(np.fft.fft2(rng.normal(size=shape)) * frequency**-1.45).real
    return 10 * sky / sky.std()


def synthetic(*, seed=0, size=96, quick=False, peaky=False, kept=40, frame="icrs", unit="MJy/sr"):
    """Return a result and its truth, (array in MJy/sr, WCS)."""
    rng = np.random.default_rng(seed)
    wcs, shape = grid(size, frame=frame)
    sky = cirrus(rng, shape)
    if peaky:
        sky = 5 * np.exp(sky / 5)
    y, x = np.indices(shape) / np.array(shape)[:, None, None] - 0.5
    inside = np.clip((0.56 - abs(y + 0.1 * x) - abs(x - 0.1 * y)) / 0.15, 0, 1)
    blank = np.where(inside > 0, 1, np.nan)
    error = blank * 0.8 / np.sqrt(inside + 0.1)

    def wiggle():
        smooth = ndimage.gaussian_filter(rng.normal(size=shape), 1.5)
        return error * smooth / smooth.std()

    image = sky + wiggle()
    factor, unit = unit_factor(unit, wcs, BANDS["PMW"].beam_area_arcsec2, 350.0)
    n_chains, n_draws, n_detectors = (1, 8, 24) if quick else (2, 150, 24)
    spread = 0.0 if quick else 1.0
    chains = {
        name: mean + spread * deviation * rng.normal(size=(n_chains, n_draws))
        for name, mean, deviation in [
            ("gamma_x", 0.21, 0.008),
            ("gamma_n", 1100.0, 3.5),
            ("slope", -2.9, 0.04),
            ("eta", 2.96e4, 210.0),
        ]
    }
    chains["cg_steps"] = rng.integers(20, 30, (n_chains, n_draws), dtype=np.int32)
    offset = rng.normal(0, 0.4, n_detectors)
    detectors = Table(
        {
            "name": [f"PMW{'ABC'[i // 8]}{i % 8 + 1}" for i in range(n_detectors)],
            "noise": rng.lognormal(np.log(0.03), 0.15, n_detectors),
            "noise_error": np.full(n_detectors, 4e-4),
            "offset": offset,
            "samples": np.full(n_detectors, 2400),
            "glitches": rng.poisson(1.0, n_detectors),
            "residual": rng.normal(1, 0.01, n_detectors),
            "residual_correlation": rng.normal(0, 0.02, n_detectors),
        }
    )
    diagnostics = {
        "converged": True,
        "draws": n_chains * n_draws,
        "cg_steps": 24.5,
        "glitches": int(detectors["glitches"].sum()),
        "samples": 57600,
        "resolution_arcsec": 14.2,
        "beam_fwhm_arcsec": 24.2,
        "band_limit_per_arcsec": 0.06,
        "device": "cpu",
    }
    if not quick:
        diagnostics |= {"min_ess": 212.4, "max_rhat": 1.004}
        for name in list(chains)[:4]:
            diagnostics |= {f"ess_{name}": 212.4, f"rhat_{name}": 1.004}
    result = Result(
        band="PMW",
        wcs=wcs,
        unit=unit,
        image=factor * image,
        error=factor * error,
        coverage=rng.poisson(12 * inside).astype(float),
        naive=factor * blank * (ndimage.gaussian_filter(sky, 2.6) + rng.normal(0, 0.4, shape)),
        chains=chains,
        offsets=offset + rng.normal(0, 0.003, (n_chains, n_draws, n_detectors)),
        detectors=detectors,
        settings={
            "target": "Synthetic field",
            "obs_ids": "1342000001,1342000002",
            "beam": "gaussian",
            "prior": "power-law",
            "noise": "white",
            "time_constant": None,
            "min_ess": 100,
            "quick": quick,
            "seed": seed,
            "zero_level": "the mean of the observed area is zero; the sky's own is not measured",
        },
        diagnostics=diagnostics,
    )
    kept = min(kept, n_chains * n_draws)
    if kept:
        draws = np.array([factor * (image + wiggle()) for _ in range(kept)], dtype=np.float32)
        chosen = np.linspace(0, n_chains * n_draws - 1, kept).astype(int)
        result = replace(result, draws=draws, draw_index=np.column_stack(divmod(chosen, n_draws)))
    return result, (sky, wcs)


def with_sources(result, count=3):
    sky = result.wcs.pixel_to_world(*np.full((2, count), 40.0) + 5 * np.arange(count)).icrs
    errors = dict.fromkeys(("ra_error", "dec_error", "flux_error"), np.full(count, 0.1))
    sources = Table({"ra": sky.ra.deg, "dec": sky.dec.deg, "flux": 1.0 + np.arange(count)} | errors)
    return replace(result, diffuse=0.9 * result.image, sources=sources)


def from_maps(*, band="160um", count=2, beam=12.0, carried=None, resolution=None, size=64):
    """Return a result as maps give it, and its truth; every angle follows `beam`, in arcsec."""
    result, (sky, wcs) = synthetic(size=size, kept=8)
    wcs = wcs.deepcopy()
    wcs.wcs.cdelt = wcs.wcs.cdelt * beam / 24
    unit = "MJy/sr" if carried is None else carried
    detectors = result.detectors[:count].copy()
    detectors["name"] = [f"field_epoch_{n + 1}.fits" for n in range(count)]
    detectors["shift_north"] = 0.05 * beam * np.arange(count)
    detectors["shift_east"] = -0.025 * beam * np.arange(count)
    detectors["shift_error"] = 0.01 * beam * (np.arange(count) > 0)
    detectors["noise_correlation"] = np.full(count, 0.4)
    chains = {name: values for name, values in result.chains.items() if name != "eta"}
    settings = {
        "input": "maps",
        "data_unit": unit,
        "sky_unit": unit,
        "input_unit": "Jy/pixel" if carried is None else carried,
        "unit_source": "SIGUNIT",
        "beam": f"Gaussian of {beam:g} arcsec",
        "beam_source": "BMAJ, BMIN, BPA",
        "beam_area_arcsec2": np.pi / np.log(16) * (resolution or beam) ** 2,
        "wavelength_um": 160.0 if band == "160um" else None,
        "noise_source": "image",
        "resolution": resolution,
    }
    diagnostics = {
        "beam_fwhm_arcsec": beam,
        "resolution_arcsec": resolution or 0.6 * beam,
        "data_resolution_arcsec": 0.6 * beam,
        "faint_resolution_arcsec": 0.75 * beam,
        "band_limit_per_arcsec": 1.44 / beam,
    }
    changed = replace(
        result,
        band=band,
        wcs=wcs,
        unit=unit,
        resolution=0.75 * beam + 0 * result.image,
        chains=chains | {"gamma_n": np.full_like(chains["gamma_n"], 1100.0)},
        offsets=result.offsets[..., :count],
        detectors=detectors,
        settings=result.settings | settings,
        diagnostics=result.diagnostics | diagnostics,
    )
    return changed, (sky, wcs)
