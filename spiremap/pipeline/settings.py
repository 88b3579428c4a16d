"""The choices that define a posterior, checked once and in one place."""

import dataclasses
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from spiremap.core.checks import choice, count, number
from spiremap.core.errors import InputError
from spiremap.core.parameters import Gaussian, Parameter, Uniform, jeffreys_around
from spiremap.files.result_file import CHAIN_UNITS
from spiremap.observations.timelines.noise import DRIFTS, OFFSETS
from spiremap.priors.base import SPECTRA
from spiremap.spire.bands import NOMINAL_ETA

PRIORS = ("adaptive", *SPECTRA)
NOISES = tuple(DRIFTS)
PRECISIONS = ("auto", "float32", "float64")
ETA_PRIOR = Gaussian(NOMINAL_ETA, 1e4)
_ETA_RANGE = (0.1 * NOMINAL_ETA, 10 * NOMINAL_ETA)
_FIXED_RANGES = {"eta": _ETA_RANGE, "gamma_x": (1e-20, 1e20), "gamma_n": (1e-20, 1e20)}
_LONGEST_TIME_CONSTANT_S = 2.0


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """See `make_map`. A run can be resumed only with the same settings."""

    beam: str = "spire"
    prior: str = "adaptive"
    noise: str = "one-over-f"
    offsets: str = "leg"
    fit_beam: bool | Gaussian | Uniform = False
    time_constant: float | Gaussian | Uniform | None = None
    point_sources: bool = False
    fixed: Mapping[str, float] = dataclasses.field(default_factory=dict)
    quick: bool = False
    chains: int = 2
    seed: int = 0
    precision: str = "auto"

    def __post_init__(self) -> None:
        choice("prior", self.prior, PRIORS)
        choice("noise", self.noise, NOISES)
        choice("offsets", self.offsets, OFFSETS)
        choice("precision", self.precision, PRECISIONS)
        count("chains", self.chains, 2)
        count("seed", self.seed, 0)
        if self.fit_beam not in (True, False) and not isinstance(self.fit_beam, Gaussian | Uniform):
            raise InputError(
                f"fit_beam is True, False, a Gaussian or a Uniform, not {self.fit_beam!r}"
            )
        ranges = _FIXED_RANGES | {
            name: (parameter.low, parameter.high)
            for name, parameter in (self.sky_parameters(1.0) | self.drift_parameters()).items()
            if isinstance(parameter, Parameter) and name not in (*_FIXED_RANGES, "time_constant")
        }
        if not isinstance(self.fixed, Mapping):
            raise InputError(f"fixed must map names to values, not {self.fixed!r}")
        for name in self.fixed:
            choice("a fixed parameter of this model", name, ranges)
        if self.fit_beam and "eta" in self.fixed:
            raise InputError("eta cannot be both fixed and fitted")
        plain = {
            name: number(f"fixed {name}", value, CHAIN_UNITS.get(name, ""), *ranges[name])
            for name, value in self.fixed.items()
        }
        object.__setattr__(self, "fixed", plain)

    @property
    def spectrum(self) -> str:
        return "power-law" if self.prior == "adaptive" else self.prior

    @property
    def eta(self) -> Parameter | float:
        """Its prior if it is fitted, else its value."""
        if not self.fit_beam:
            return self.fixed.get("eta", NOMINAL_ETA)
        prior = self.fit_beam if isinstance(self.fit_beam, Gaussian | Uniform) else ETA_PRIOR
        return _within("eta (arcsec per metre)", prior, *_ETA_RANGE)

    def sky_parameters(self, gamma_x: float) -> dict[str, Parameter | float]:
        """The prior's and the instrument's, given a guess at gamma_x."""
        parameters: dict[str, Parameter | float] = {
            "gamma_x": jeffreys_around(gamma_x),
            **dict(SPECTRA[self.spectrum].parameters),
        }
        if self.fit_beam:
            parameters["eta"] = self.eta
        if isinstance(self.time_constant, Gaussian | Uniform):
            bounds = 0.0, _LONGEST_TIME_CONSTANT_S
            parameters["time_constant"] = _within("time_constant (s)", self.time_constant, *bounds)
        elif self.time_constant is not None:
            parameters["time_constant"] = self.time_constant
        return parameters

    def drift_parameters(self) -> dict[str, Parameter | float]:
        drift = DRIFTS[self.noise]
        return {} if drift is None else dict(drift.parameters)

    def record(self) -> dict[str, Any]:
        """As scalars, for headers and checkpoints."""
        record = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        record |= {f"fixed_{name}": float(v) for name, v in sorted(record.pop("fixed").items())}
        return {name: _scalar(value) for name, value in record.items()}


def beam_name(beam: Any) -> str:
    """A beam's name or path as given by the user."""
    if not isinstance(beam, str | os.PathLike):
        raise InputError("beam must be 'spire', 'gaussian' or the path of a FITS image")
    return os.path.expanduser(beam)


def time_constant_s(value: Any) -> float | Gaussian | Uniform | None:
    """A time constant or its prior as given by the user; 0 is off, like None."""
    if value is None or isinstance(value, Gaussian | Uniform):
        return value
    return number("time_constant", value, "s", 0, _LONGEST_TIME_CONSTANT_S) or None


def _scalar(value: Any) -> Any:
    if isinstance(value, Gaussian | Uniform):
        # Equal priors must read the same, whether they were typed as integers or as floats.
        return repr(type(value)(*map(float, dataclasses.astuple(value))))
    return value.item() if isinstance(value, np.generic) else value


def _within(name: str, prior: Gaussian | Uniform, low: float, high: float) -> Parameter:
    parameter = prior._parameter()
    if not low <= parameter.start < high:
        raise InputError(f"the prior of {name} must centre between {low:g} and {high:g}: {prior}")
    return parameter._replace(low=max(parameter.low, low), high=min(parameter.high, high))
