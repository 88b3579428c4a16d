"""Derive the coefficients of the built-in beams from circularised beam images.

    python -m benchmarks.fit_beams FOLDER [--figure beams.png]

FOLDER holds psf_0070.fits, psf_0160.fits, psf_0250.fits, psf_0350.fits and psf_0500.fits, as
distributed with PPMAP (github.com/ahoward-cf/ppmap). The output is `SPIRE_PROFILES` of
spiremap/spire/beams.py, and `PACS_PROFILES` of spiremap/spire/pacs.py.
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy.io import fits
from scipy import optimize, special

from spiremap.core.beams import fwhm_arcsec
from spiremap.spire import pacs
from spiremap.spire.bands import BANDS
from spiremap.spire.beams import BeamProfile

STEP_ARCSEC = 0.25
RADII_ARCSEC = np.arange(STEP_ARCSEC / 2, 2500, STEP_ARCSEC)
PACS_LAST_ARCSEC = 50.0  # farther out its images fall to zero, as their background was taken there
PACS_IMAGE_UM = {"70um": 70, "100um": 70, "160um": 160}  # no measured image at 100 um was at hand


class Target(NamedTuple):
    """A beam to fit."""

    profile: np.ndarray  # on RADII_ARCSEC, 1 at the peak
    last_arcsec: float  # it is measured out to here
    fwhm_arcsec: float
    cutoff_per_arcsec: float

    @property
    def area_arcsec2(self) -> float:
        return area_of(self.profile)


def area_of(profile: np.ndarray) -> float:
    return 2 * np.pi * STEP_ARCSEC * profile @ RADII_ARCSEC


def measured_profile(path: Path) -> tuple[np.ndarray, float]:
    """The peak-normalised profile on RADII_ARCSEC, and the radius of the image's corners."""
    image, header = fits.getdata(path, header=True)
    image = image.astype(float) / image.max()
    offsets = np.indices(image.shape) - np.argwhere(image == 1)[0][:, None, None]
    radii, ring = np.unique(np.hypot(*offsets).ravel(), return_inverse=True)
    radii = radii * 3600 * abs(header["CDELT2"])
    means = np.bincount(ring, image.ravel()) / np.bincount(ring)
    return np.interp(RADII_ARCSEC, radii, means, right=0), radii[-1]


def with_wings(inner: np.ndarray, last: float, area_arcsec2: float) -> np.ndarray:
    """The profile goes on from its level at `last` as a Gaussian, until it has this area."""
    level = np.mean((inner * (RADII_ARCSEC / last) ** 2)[abs(RADII_ARCSEC - last + 5) < 5])

    def continued(width: float) -> np.ndarray:
        r = np.maximum(RADII_ARCSEC, last)
        wing = level * np.exp((last**2 - r**2) / (2 * width**2))
        return np.where(last >= RADII_ARCSEC, inner, wing)

    return continued(optimize.brentq(lambda w: area_of(continued(w)) - area_arcsec2, 10, 1e4))


def spire_target(folder: Path, name: str) -> Target:
    band = BANDS[name]
    inner, last = measured_profile(folder / f"psf_{band.wavelength_um:04.0f}.fits")
    profile = with_wings(inner, last, band.beam_area_arcsec2)
    return Target(profile, last, band.fwhm_arcsec, band.cutoff_per_arcsec)


def pacs_target(folder: Path, name: str) -> Target:
    """The image with far wings, and its core sharpened by a Gaussian to the width of real stars."""
    band, imaged = pacs.BANDS[name], pacs.BANDS[f"{PACS_IMAGE_UM[name]}um"]
    inner, _ = measured_profile(folder / f"psf_{imaged.wavelength_um:04.0f}.fits")
    profile = with_wings(inner, PACS_LAST_ARCSEC, area_of(inner) / (1 - pacs.FAR_WINGS))
    f = (np.arange(2000) + 0.5) * imaged.cutoff_per_arcsec / 2000
    transfer, back = hankel(f, RADII_ARCSEC) @ profile, hankel(RADII_ARCSEC, f)

    def sharpened(variance: float) -> np.ndarray:
        # The taper keeps the image's own noise, near the cut-off, from being sharpened too.
        gain = np.exp(2 * np.pi**2 * variance * f**2 - (f / (0.85 * f[-1])) ** 12)
        found = back @ (transfer * gain)
        return np.where(RADII_ARCSEC < PACS_LAST_ARCSEC / 2, found, profile) / found[0]

    def too_wide(variance: float) -> float:
        return (
            2 * np.interp(-0.5, -sharpened(variance)[:60], RADII_ARCSEC[:60]) - imaged.fwhm_arcsec
        )

    stretch = band.fwhm_arcsec / imaged.fwhm_arcsec
    profile = np.interp(
        RADII_ARCSEC / stretch, RADII_ARCSEC, sharpened(optimize.brentq(too_wide, 0, 6))
    )
    return Target(
        profile, stretch * PACS_LAST_ARCSEC, band.fwhm_arcsec, imaged.cutoff_per_arcsec / stretch
    )


def hankel(to: np.ndarray, over: np.ndarray) -> np.ndarray:
    """Matrix of the 2-D Fourier transform of a circular function sampled at midpoints `over`."""
    return 2 * np.pi * (over[1] - over[0]) * over * special.j0(2 * np.pi * np.outer(to, over))


def unpack(values: np.ndarray) -> BeamProfile:
    v = tuple(float(value) for value in values)
    return BeamProfile(v[:3], (v[3:6], v[6:9]), (v[9:11], v[11:13], v[13:15]))


def fit(beam: Target) -> tuple[BeamProfile, dict]:
    """Least squares on the relative errors of the transfer function and of the profile."""
    (profile, last_arcsec, width, cutoff), area = beam, beam.area_arcsec2
    f = (np.arange(2000) + 0.5) * 1.25 * cutoff / 2000
    target = hankel(f, RADII_ARCSEC) @ profile / area
    r = np.arange(0, last_arcsec)
    to_profile, measured = area * hankel(r, f), np.interp(r, RADII_ARCSEC, profile)

    def residuals(log_values: np.ndarray) -> np.ndarray:
        transfer = unpack(np.exp(log_values)).radial_transfer(f)
        model = to_profile @ transfer
        # Past the cut-off the images hold only interpolation noise, of about 3e-4.
        in_fourier = (transfer - np.where(f < cutoff, target, 0)) / (abs(target) + 5e-3)
        in_space = 0.1 * (model - measured) / (measured + 1e-4)
        return np.concatenate([in_fourier, in_space, [300 * (model[0] - 1)]])

    start = [0.37 * width, 0.75 * cutoff, 6]
    start += [0.06, 1.7 * width, 0.3 * width, 0.02, 3.3 * width, 0.4 * width]
    start += [0.15, 0.7 * width, 0.04, 2.5 * width, 0.09, 2.2 * last_arcsec]
    low, high = np.log(start) - 3, np.log(start) + 1.5
    best = np.exp(optimize.least_squares(residuals, np.log(start), bounds=(low, high)).x)
    fitted = unpack(np.array([float(f"{value:.5g}") for value in best]))
    transfer = fitted.radial_transfer(f)
    curves = {"f": f, "target": target, "transfer": transfer}
    return fitted, curves | {"r": r, "measured": measured, "model": to_profile @ transfer}


def draw(curves: dict[str, dict], path: Path) -> None:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(3, len(curves), figsize=(22, 9), layout="constrained")
    for (name, c), (top, middle, bottom) in zip(curves.items(), axes.T, strict=True):
        top.semilogy(c["r"], c["measured"], c["r"], c["model"], "--")
        top.set(title=name, xlabel="radius (arcsec)", ylabel="beam")
        top.legend(["image", "model"])
        middle.semilogy(c["f"], abs(c["target"]), c["f"], abs(c["transfer"]), "--")
        middle.set(ylim=(1e-5, 1), xlabel="frequency (1/arcsec)", ylabel="transfer")
        bottom.plot(c["f"], c["transfer"] / c["target"] - 1)
        bottom.set(ylim=(-0.05, 0.05), xlabel="frequency (1/arcsec)", ylabel="relative error")
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--figure", type=Path)
    arguments = parser.parse_args()
    curves = {}
    for label, names, target in (("SPIRE", BANDS, spire_target), ("PACS", pacs.BANDS, pacs_target)):
        profiles = {}
        for name in names:
            beam = target(arguments.folder, name)
            profiles[name], c = fit(beam)
            curves[name], cutoff = c, beam.cutoff_per_arcsec
            error = abs(c["transfer"] / c["target"] - 1)[c["target"] > 1e-2]
            beyond = abs(c["transfer"][c["f"] > cutoff]).max()
            outside = area_of(beam.profile * (beam.last_arcsec < RADII_ARCSEC)) / beam.area_arcsec2
            print(
                f"# {name}: transfer within {error.max():.2%} where above 0.01, {beyond:.0e} past "
                f'the cut-off; FWHM {fwhm_arcsec(profiles[name].beam(cutoff)):.2f}", '
                f"area {beam.area_arcsec2 / c['model'][0]:.2f} arcsec2, "
                f'{outside:.1%} of it past {beam.last_arcsec:.0f}"'
            )
        print(f"{label}_PROFILES = {profiles}")
    if arguments.figure:
        draw(curves, arguments.figure)


if __name__ == "__main__":
    main()
