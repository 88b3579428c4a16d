"""The samples of a simulation."""

import numpy as np
from astropy.coordinates import SkyCoord


def samples(simulation, field="signal_jy_beam"):
    return np.concatenate([getattr(leg, field)[leg.good] for leg in simulation.timelines.legs])


def pointing(simulation):
    return SkyCoord(samples(simulation, "ra_deg"), samples(simulation, "dec_deg"), unit="deg")
