"""The choices that define a posterior: their defaults and their checks, each stated once."""

import dataclasses
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
from astropy.units import Quantity

from spiremap.core.checks import choice, count, number, positive
from spiremap.core.errors import InputError
from spiremap.core.parameters import Gaussian, Parameter, Uniform
from spiremap.files.result_file import CHAIN_UNITS
from spiremap.observations.timelines.drift import DRIFTS
from spiremap.observations.timelines.noise import OFFSETS
from spiremap.priors import PRIORS
from spiremap.sample.chains import StoppingRule
from spiremap.spire.bands import BEAMS_PER_S, NOMINAL_ETA, PIVOT_PER_ARCSEC
from spiremap.spire.time_response import LONGEST_TIME_CONSTANT_S

PRECISIONS = ("auto", "float32", "float64")
MIN_ESS, MAX_DRAWS = 100, 2000  # means are then good to a tenth of a sigma; a cap seldom reached
FRAME = "icrs"
ETA_PRIOR = Gaussian(NOMINAL_ETA, 1e4)  # the paper's
_PAPER_MODEL = ("gaussian", "gradient", "white")
_ETA_RANGE = (0.1 * NOMINAL_ETA, 10 * NOMINAL_ETA)
_ANY_SCALE = (1e-20, 1e20)  # a knee's own range follows the scan, and is checked with the data
_FIXED_RANGES = {"eta": _ETA_RANGE, "gamma_x": _ANY_SCALE, "gamma_n": _ANY_SCALE}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """See `make_map`. A run can be resumed only with the same settings."""

    beam: str | None = None  # the one that the data state, or else their band's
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
    resolution: float | str | None = None
    calibrate: bool = True
    turn_beam: bool = False

    def __post_init__(self) -> None:
        choice("prior", self.prior, PRIORS)
        choice("noise", self.noise, DRIFTS)
        choice("offsets", self.offsets, OFFSETS)
        choice("precision", self.precision, PRECISIONS)
        count("chains", self.chains, 2)
        count("seed", self.seed, 0)
        if self.fit_beam not in (True, False) and not isinstance(self.fit_beam, Gaussian | Uniform):
            raise InputError(
                f"fit_beam is True, False, a Gaussian or a Uniform, not {self.fit_beam!r}"
            )
        plain = {
            "beam": beam_name(self.beam),
            "time_constant": time_constant_s(self.time_constant),
            "point_sources": bool(self.point_sources),
            "fixed": self._checked_fixed(),
            "quick": bool(self.quick),
            "calibrate": bool(self.calibrate),
            "turn_beam": bool(self.turn_beam),
        }
        if isinstance(self.resolution, str):
            if self.resolution.strip().lower() != "auto":
                raise InputError(
                    f"resolution is a FWHM in arcsec or 'auto', not {self.resolution!r}"
                )
            plain["resolution"] = "auto"
        elif self.resolution is not None:
            plain["resolution"] = positive("resolution", self.resolution, "arcsec")
        for name, value in plain.items():
            object.__setattr__(self, name, value)
        _ = self.beam_scale, self.time_constant_s  # these raise now if a prior is out of range

    @property
    def resolution_arcsec(self) -> float | None:
        """The FWHM asked for; None if there is none, or it is "auto"."""
        return None if isinstance(self.resolution, str) else self.resolution

    @property
    def calibrating(self) -> bool:
        """Off in the paper's model, and with a fitted time constant, which shifts would absorb."""
        paper = (str(self.beam).lower(), self.prior, self.noise) == _PAPER_MODEL
        return self.calibrate and not paper and not isinstance(self.time_constant_s, Parameter)

    @property
    def beam_scale(self) -> Parameter | float:
        """eta over its nominal value: its prior if it is fitted, else its value."""
        if not self.fit_beam:
            return self.fixed.get("eta", NOMINAL_ETA) / NOMINAL_ETA
        prior = self.fit_beam if isinstance(self.fit_beam, Gaussian | Uniform) else ETA_PRIOR
        return _within("eta (arcsec per metre)", prior, *_ETA_RANGE).over(NOMINAL_ETA)

    @property
    def time_constant_s(self) -> Parameter | float:
        """Its prior if it is fitted, else its value; 0 if there is no time response."""
        if isinstance(self.time_constant, Gaussian | Uniform):
            return _within("time_constant (s)", self.time_constant, 0.0, LONGEST_TIME_CONSTANT_S)
        return self.time_constant or 0.0

    def stopping_rule(self, min_ess: float, max_draws: int, keep_draws: int = 0) -> StoppingRule:
        return StoppingRule(
            positive("min_ess", min_ess),
            count("max_draws", max_draws, 1),
            count("keep_draws", keep_draws, 0),
            self.quick,
        )

    def record(self) -> dict[str, Any]:
        """As scalars, for headers and checkpoints."""
        record = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        record |= {f"fixed_{name}": float(v) for name, v in sorted(record.pop("fixed").items())}
        return {name: _scalar(value) for name, value in record.items()}

    def _checked_fixed(self) -> dict[str, float]:
        if not isinstance(self.fixed, Mapping):
            raise InputError(f"fixed must map names to values, not {self.fixed!r}")
        drift, prior = DRIFTS[self.noise](BEAMS_PER_S), PRIORS[self.prior](PIVOT_PER_ARCSEC)
        own = {**prior.parameters, **({} if drift is None else drift.parameters)}
        ranges = _FIXED_RANGES | {
            name: _ANY_SCALE if p.log else (p.low, p.high) for name, p in own.items()
        }
        for name in self.fixed:
            choice("a fixed parameter of this model", name, ranges)
        if self.fit_beam and "eta" in self.fixed:
            raise InputError("eta cannot be both fixed and fitted")
        return {
            name: number(f"fixed {name}", value, CHAIN_UNITS.get(name, ""), *ranges[name])
            for name, value in self.fixed.items()
        }


def beam_name(beam: object) -> str | None:
    """A beam as given by the user, in text: its name, its path, or its FWHM in arcsec."""
    if beam is None:
        return None
    if isinstance(beam, str | os.PathLike):
        return os.path.expanduser(beam)
    if isinstance(beam, bool) or not isinstance(beam, int | float | np.number | Quantity):
        raise InputError(
            "beam must be 'spire', 'pacs', 'gaussian', a FWHM in arcsec or the path of a FITS image"
        )
    return repr(positive("beam", beam, "arcsec"))


def time_constant_s(value: Any) -> float | Gaussian | Uniform | None:
    """A time constant or its prior as given by the user; 0 is off, like None."""
    if value is None or isinstance(value, Gaussian | Uniform):
        return value
    return number("time_constant", value, "s", 0, LONGEST_TIME_CONSTANT_S) or None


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
