"""Priors on the sky. To add one, write a `Prior` and list it in `PRIORS`."""

from collections.abc import Callable

from spiremap.priors.adaptive.prior import Adaptive
from spiremap.priors.base import Prior
from spiremap.priors.gradient import Gradient
from spiremap.priors.power_law import PowerLaw

PRIORS: dict[str, Callable[[float], Prior]] = {
    "adaptive": lambda pivot_per_arcsec: Adaptive(PowerLaw(pivot_per_arcsec)),
    "gradient": lambda pivot_per_arcsec: Gradient(),
    "power-law": PowerLaw,
}
"""The priors that users name, each made from a frequency that the data measure well."""
