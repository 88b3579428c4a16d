"""Sky maps sharper than the beam, with error bars, from the maps or timelines of a telescope.

>>> data = spiremap.read("level2.fits")
>>> result = spiremap.make_map(data)
>>> result.save("sharp.fits")

The names below and the functions of `spiremap.figures` are the public interface; the other
modules may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from spiremap._version import __version__
from spiremap.api.dust import fit_dust
from spiremap.api.injection import inject
from spiremap.api.inversion import Inversion, invert
from spiremap.api.mapmaking import make_map, naive_map
from spiremap.core.errors import InputError, SolverError, SpiremapError, SpiremapWarning
from spiremap.core.parameters import Gaussian, Uniform
from spiremap.data.maps import Maps
from spiremap.data.timelines import Timelines
from spiremap.files.inputs import read
from spiremap.results.dust import DustResult
from spiremap.results.loading import load
from spiremap.results.result import Result
from spiremap.simulator.dust import DustSimulation
from spiremap.simulator.simulation import Simulation, simulate

if TYPE_CHECKING:
    from spiremap import figures
    from spiremap.report.page import write_report

__all__ = [
    "DustResult",
    "DustSimulation",
    "Gaussian",
    "InputError",
    "Inversion",
    "Maps",
    "Result",
    "Simulation",
    "SolverError",
    "SpiremapError",
    "SpiremapWarning",
    "Timelines",
    "Uniform",
    "__version__",
    "figures",
    "fit_dust",
    "inject",
    "invert",
    "load",
    "make_map",
    "naive_map",
    "read",
    "simulate",
    "write_report",
]


def __getattr__(name: str) -> object:
    """What needs matplotlib is imported on first use, which saves every other run a second."""
    if name == "figures":
        return import_module("spiremap.figures")
    if name == "write_report":
        return import_module("spiremap.report.page").write_report
    raise AttributeError(f"module 'spiremap' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
