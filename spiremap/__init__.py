"""Sky maps sharper than the beam, with error bars, from Herschel/SPIRE timelines.

>>> timelines = spiremap.read("level1/", band="PMW")
>>> result = spiremap.make_map(timelines)
>>> result.save("map.fits")

The names below and the functions of `spiremap.figures` are the public interface; the other
modules may change.
"""

from spiremap import figures
from spiremap._version import __version__
from spiremap.errors import InputError, SolverError, SpiremapError, SpiremapWarning
from spiremap.inversion import Inversion, invert
from spiremap.io.level1 import read
from spiremap.mapmaking import make_map, naive_map
from spiremap.model.parameters import Gaussian, Uniform
from spiremap.report import write_report
from spiremap.result import Result, load
from spiremap.simulation import Simulation, simulate
from spiremap.timelines import Timelines

__all__ = [
    "Gaussian",
    "InputError",
    "Inversion",
    "Result",
    "Simulation",
    "SolverError",
    "SpiremapError",
    "SpiremapWarning",
    "Timelines",
    "Uniform",
    "__version__",
    "figures",
    "invert",
    "load",
    "make_map",
    "naive_map",
    "read",
    "simulate",
    "write_report",
]
