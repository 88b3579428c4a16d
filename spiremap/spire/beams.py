"""SPIRE's beams: the paper's Gaussian, and the measured one with its sidelobes."""

from typing import NamedTuple

import numpy as np
from scipy import special

from spiremap.core.beams import GaussianBeam, RadialBeam
from spiremap.spire.bands import NOMINAL_ETA, Band
from spiremap.spire.passbands import dust_beam_area

_WAVELENGTH_NODES = 10
_RADIAL_NODES = 16384


class BeamProfile(NamedTuple):
    """The coefficients of a circular beam with a core, sidelobes and far wings.

    Attributes
    ----------
    core : (sigma_arcsec, edge_per_arcsec, steepness)
        A Gaussian whose transform is cut off by ``exp(-(f / edge) ** steepness)``, as the
        telescope's aperture demands. It holds the area that the other parts leave.
    rings : ((share of the area, radius_arcsec, sigma_arcsec), ...)
        Thin circles blurred by a Gaussian and cut off like the core.
    wings : ((share of the area, sigma_arcsec), ...)
        Wide Gaussians.
    """

    core: tuple[float, ...]
    rings: tuple[tuple[float, ...], ...]
    wings: tuple[tuple[float, ...], ...]

    def radial_transfer(self, f_per_arcsec: np.ndarray) -> np.ndarray:
        """The transfer function at the radial frequencies given."""

        def blur(sigma_arcsec: float) -> np.ndarray:
            return np.exp(-2 * (np.pi * sigma_arcsec * f_per_arcsec) ** 2)

        sigma, edge, steepness = self.core
        total = (1 - sum(part[0] for part in self.rings + self.wings)) * blur(sigma)
        for share, radius, sigma in self.rings:
            total += share * blur(sigma) * special.j0(2 * np.pi * radius * f_per_arcsec)
        for share, sigma in self.wings:
            total += share * blur(sigma)
        return total * np.exp(-((f_per_arcsec / edge) ** steepness))

    def beam(self, cutoff_per_arcsec: float) -> RadialBeam:
        """Tabulated to well beyond the highest frequency that the telescope passes."""
        f, step = np.linspace(0, 1.5 * cutoff_per_arcsec, _RADIAL_NODES, retstep=True)
        table = np.maximum(self.radial_transfer(f), 0.0)
        table[-1] = 0.0
        return RadialBeam(table, np.asarray(step))


# Printed by benchmarks/fit_beams.py.
SPIRE_PROFILES: dict[str, BeamProfile] = {
    "PSW": BeamProfile(
        core=(5.6934, 0.048077, 3.7748),
        rings=((0.041213, 26.021, 0.26288), (0.010185, 57.045, 0.3505)),
        wings=((0.17606, 18.135), (0.045679, 53.573), (0.10065, 339.19)),
    ),
    "PMW": BeamProfile(
        core=(7.3213, 0.035995, 5.1041),
        rings=((0.017828, 46.301, 0.35697), (0.014441, 82.694, 8.4551)),
        wings=((0.31427, 17.668), (0.043445, 55.001), (0.081929, 376.96)),
    ),
    "PLW": BeamProfile(
        core=(13.963, 0.028925, 6.4843),
        rings=((0.090674, 56.706, 13.065), (0.027139, 112.82, 20.434)),
        wings=((0.096531, 16.419), (0.0051546, 69.318), (0.11016, 467.89)),
    ),
}


def gaussian_beam(band: Band) -> GaussianBeam:
    """The paper's beam: Gaussians of sigma = eta * wavelength, averaged over a top-hat band."""
    nodes, weights = np.polynomial.legendre.leggauss(_WAVELENGTH_NODES)
    short, long = band.edges_um
    wavelength_m = 1e-6 * (short + (long - short) * (nodes + 1) / 2)
    return GaussianBeam(NOMINAL_ETA * wavelength_m, weights / weights.sum())


def spire_beam(band: Band, far_wings: float = 1.0) -> RadialBeam:
    """The measured beam of a band: core, sidelobes and far wings, with the pipeline's area.

    It has another area with another number of times its `far_wings`.
    """
    profile = SPIRE_PROFILES[band.name]
    *near, (share, sigma_arcsec) = profile.wings
    area = 1 + (far_wings - 1) * share
    rings, wings = (
        tuple((part[0] / area, *part[1:]) for part in parts)
        for parts in (profile.rings, (*near, (far_wings * share, sigma_arcsec)))
    )
    return profile._replace(rings=rings, wings=wings).beam(band.cutoff_per_arcsec)


def far_wings_of_dust(band: str) -> float:
    """Those of the beam through which dust is seen, over the built-in beam's.

    The core was measured on Neptune, whose spectrum rises as dust's does. The far wings make up the
    pipeline's larger area, and so it is they that dust's beam lacks.
    """
    return 1 + (dust_beam_area(band) - 1) / SPIRE_PROFILES[band].wings[-1][0]
