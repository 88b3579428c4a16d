"""What dust of one temperature emits, as a band quotes it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from astropy import constants
from astropy import units as u

from spiremap.core.pytrees import Array, Scalar, module_of

COLUMN_UNIT_CM2 = 1e21  # H2 molecules; the logarithms are of columns in this unit
GRAMS_PER_H2 = 2.8 * float((constants.m_p + constants.m_e) / u.g)  # with helium and metals
OPACITY_CM2_G, OPACITY_AT_UM, BETA = 0.1, 300.0, 2.0  # the Gould Belt survey's, for gas and dust
USUAL_TEMPERATURE_K = 18.0  # of diffuse dust
_SECOND_CONSTANT_UM_K = float(constants.h * constants.c / constants.k_B / (u.um * u.K))
_FIRST_CONSTANT_MJY_SR_UM3 = float(2 * constants.h * constants.c / (u.MJy * u.um**3))


class Passband(NamedTuple):
    """A band quotes the sum over these nodes of `weights` times the spectrum."""

    wavelengths_um: Array
    weights: Array

    @classmethod
    def of(cls, wavelengths_um: Sequence[float], weights: Sequence[float] = (1.0,)) -> "Passband":
        return cls(np.array(wavelengths_um, float), np.array(weights, float))

    @property
    def wavelength_um(self) -> float:
        """The nominal one, at which a spectrum of constant nu I is quoted as it is."""
        return float(np.round(self.weights @ self.wavelengths_um, 1))

    def emission(
        self,
        log_temperature: Array,
        beta: Scalar = BETA,
        opacity_cm2_g: Scalar = OPACITY_CM2_G,
        column: Array | float = 0.0,
    ) -> tuple[Array, Array, Array]:
        """I / N in MJy/sr per `COLUMN_UNIT_CM2`; and the derivatives of ln I by ln T and by ln N.

        I = B_nu(T) (1 - exp(-tau)),   tau = N m kappa (300 um / lambda)^beta

        N is the `column`, in that unit. By default the dust is optically thin.
        """
        xp, depth = module_of(log_temperature), COLUMN_UNIT_CM2 * GRAMS_PER_H2 * opacity_cm2_g
        coldness = _SECOND_CONSTANT_UM_K * xp.exp(-log_temperature)
        total, by_temperature, by_column = 0, 0, 0
        for um, weight in zip(self.wavelengths_um, self.weights, strict=True):
            x = xp.minimum(coldness / um, 60)  # keeps float32 finite in a wild trial
            occupancy, unit_tau = 1 / xp.expm1(x), depth * (OPACITY_AT_UM / um) ** beta
            thin = weight * unit_tau * _FIRST_CONSTANT_MJY_SR_UM3 / um**3 * occupancy
            tau = unit_tau * column + 1e-20
            absorbed = -xp.expm1(-tau)
            total += (emitted := thin * (absorbed / tau))
            by_temperature += emitted * x * (1 + occupancy)
            by_column += thin * (1 - absorbed)
        return xp.asarray(total), xp.asarray(by_temperature / total), xp.asarray(by_column / total)
