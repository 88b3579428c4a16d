"""Derive the coefficients of the built-in beams.

    python -m benchmarks.fit_beams [--spire FOLDER [--figure beams.png]] [--pacs STAR.fits...]

FOLDER holds psf_0250.fits, psf_0350.fits and psf_0500.fits, as distributed with PPMAP
(github.com/ahoward-cf/ppmap), and gives `SPIRE_PROFILES` of spiremap/spire/beams.py.

The stars are the archive's four Level-2.5 JScanam maps of gamma Dra of 15 and 29 March 2011
(github.com/bmy21/pacs-model has them), and give `PACS_PROFILES` of spiremap/spire/pacs.py.
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy.io import fits
from astropy.stats import mad_std
from scipy import ndimage, optimize, special

import spiremap
from spiremap.core.beams import fwhm_arcsec
from spiremap.core.grid import FWHM_PER_SIGMA
from spiremap.core.wcs import pixel_arcsec
from spiremap.spire import pacs
from spiremap.spire.bands import BANDS
from spiremap.spire.beams import BeamProfile
from spiremap.spire.optics import Optics
from spiremap.spire.passbands import PASSBANDS

STEP_ARCSEC = 0.25
RADII_ARCSEC = np.arange(STEP_ARCSEC / 2, 2500, STEP_ARCSEC)

# Zernike's terms (n, m), with a start in um for the largest; the fit has other, shallower minima.
WAVEFRONT_UM = {(n, m): 0j for n in range(1, 8) for m in range(n % 2, n + 1, 2)}
WAVEFRONT_UM |= {(2, 0): 4, (2, 2): 6 - 3j, (3, 1): -1 - 3j, (3, 3): 8 - 1j, (4, 0): 1}
WAVEFRONT_PRIOR_UM = 1.0  # of each component
STRUTS = (0.02, -0.05, 0.3)  # a start too
DETECTOR_ARCSEC = {"70um": 3.2, "100um": 3.2, "160um": 6.4}
# Assumed, as no star this faint shows them: they put about a tenth of the flux beyond an arcminute.
FAR_WINGS = {"70um": (0.11, 95.0), "100um": (0.11, 120.0), "160um": (0.12, 65.0)}
STAMP_ARCSEC = {"70um": 32.0, "100um": 36.0, "160um": 42.0}  # half a side
SCAN_ANGLES_DEG = (70.0, 110.0)  # of the star's two scans, from the position angle
MISFIT = 0.005  # of each pixel's own value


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


class Star:
    """The pixels round the highest peak of an archive map that has north up, over that peak."""

    def __init__(self, path: Path) -> None:
        data = spiremap.read(path)
        (each,), self.band = data.maps, data.band
        self.pixel = pixel_arcsec(each.wcs)
        covered = np.nan_to_num(each.image) * (each.coverage > 0.3 * np.nanmax(each.coverage))
        top = np.unravel_index(ndimage.gaussian_filter(covered, 1).argmax(), covered.shape)
        self.half = int(STAMP_ARCSEC[self.band] / self.pixel)
        box = tuple(slice(i - self.half, i + self.half + 1) for i in top)
        self.values = each.image[box] / each.image[top]
        self.error = np.hypot(mad_std(np.diff(self.values)) / 2**0.5, MISFIT * self.values)
        f = np.fft.fftfreq(3 * self.half, self.pixel)
        self.f = f[:, None] + 1j * f
        self.turned = self.f * np.exp(1j * np.radians(each.provenance.position_angle_deg))
        (smear,) = pacs.smears_arcsec(self.band, each.provenance.speed_arcsec_s, False)
        along = (self.turned * np.exp(1j * np.radians(SCAN_ANGLES_DEG))[:, None, None]).real
        self.blur = np.exp(-2 * (np.pi * smear / FWHM_PER_SIGMA * along) ** 2).mean(axis=0)
        self.blur *= np.outer(*[np.sinc(self.pixel * f)] * 2)

    def misses(self, optics: Optics, offset_arcsec: np.ndarray) -> np.ndarray:
        """In errors, with the flux and a plane fitted; and last, how far off centre the peak is."""
        transfer = optics.transfer(self.turned, PASSBANDS[self.band], pacs.STAR_INDEX) * self.blur
        y, x = offset_arcsec + self.half * self.pixel
        model = np.fft.ifft2(transfer * np.exp(-2j * np.pi * (y * self.f.real + x * self.f.imag)))
        shape = self.values.shape
        columns = [model.real[: shape[0], : shape[1]], np.ones(shape), *np.indices(shape)]
        design, data = (columns / self.error).reshape(4, -1).T, (self.values / self.error).ravel()
        slope = np.sum(transfer.imag * self.f) / np.sum(transfer.real * abs(self.f) ** 2)
        left = data - design @ np.linalg.lstsq(design, data)[0]
        return np.append(left, 10 * np.array([slope.real, slope.imag]))


def fit_pacs(stars: list[Star]) -> dict[str, Optics]:
    """One wavefront serves all bands, so the faint star at 160 um fits few numbers."""
    terms, start = list(WAVEFRONT_UM), np.array(list(WAVEFRONT_UM.values()), complex)
    sizes = np.cumsum([len(terms), len(terms), len(STRUTS), 3 * len(pacs.BANDS)])

    def optics(values: np.ndarray) -> dict[str, Optics]:
        real, imaginary, struts, blurs, _ = (a.tolist() for a in np.split(values, sizes))
        wavefront = dict(zip(terms, map(complex, real, imaginary), strict=True))
        return {
            name: Optics(
                wavefront,
                tuple(struts),
                DETECTOR_ARCSEC[name],
                tuple(blurs[3 * k : 3 * k + 3]),
                (FAR_WINGS[name],),
            )
            for k, name in enumerate(pacs.BANDS)
        }

    def misses(values: np.ndarray) -> list[np.ndarray]:
        beams, offsets = optics(values), values[sizes[-1] :].reshape(-1, 2)
        return [s.misses(beams[s.band], at) for s, at in zip(stars, offsets, strict=True)]

    def residuals(values: np.ndarray) -> np.ndarray:
        return np.concatenate([*misses(values), values[: sizes[1]] / WAVEFRONT_PRIOR_UM])

    first = np.r_[start.real, start.imag, STRUTS, np.zeros(3 * len(pacs.BANDS) + 2 * len(stars))]
    best = optimize.least_squares(residuals, first, x_scale="jac", ftol=1e-4).x.round(3)
    for star, left in zip(stars, misses(best), strict=True):
        print(f"# {star.band}: the star is missed by {np.sqrt(np.mean(left**2)):.2f} errors rms")
    return optics(best)


def print_spire(folder: Path, figure: Path | None) -> None:
    curves, profiles = {}, {}
    for name in BANDS:
        beam = spire_target(folder, name)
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
    print(f"SPIRE_PROFILES = {profiles}")
    if figure:
        draw(curves, figure)


def print_pacs(paths: list[Path]) -> None:
    found = fit_pacs([Star(path) for path in paths])
    print(f"_WAVEFRONT_UM = {found['70um'].wavefront_um}")
    print(f"_STRUTS = {found['70um'].struts}")
    rows = (
        f'"{band}": Optics(_WAVEFRONT_UM, _STRUTS, {str(o[2:])[1:]}' for band, o in found.items()
    )
    print(f"PACS_PROFILES = {{{', '.join(rows)}}}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--spire", type=Path, metavar="FOLDER")
    parser.add_argument("--figure", type=Path)
    parser.add_argument("--pacs", type=Path, nargs="+", metavar="STAR")
    arguments = parser.parse_args()
    if arguments.spire:
        print_spire(arguments.spire, arguments.figure)
    if arguments.pacs:
        print_pacs(arguments.pacs)


if __name__ == "__main__":
    main()
