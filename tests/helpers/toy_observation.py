"""An observation from outside the package: a blurred image, seen at scattered pixels."""

from typing import NamedTuple

import numpy as np

from spiremap.core.grid import Grid, hartley
from spiremap.observations.base import Likelihood, Observation, Plan
from spiremap.observations.noise import WhiteNoise


class BlurThenPick(NamedTuple):
    transfer: np.ndarray  # (ny, nx)
    pixels: np.ndarray  # flat indices

    def operator(self, values):
        return lambda modes: hartley(self.transfer * modes).ravel()[self.pixels]


class ScatteredPixels(Observation):
    """``data = (Gaussian * image)[pixels] + white noise``. Lengths are in pixels."""

    def __init__(self, data, pixels, shape, sigma):
        self.data, self.grid = data, Grid(shape, 1.0)
        transfer = np.exp(-2 * (np.pi * sigma * self.grid.radial_frequency) ** 2)
        self.forward = BlurThenPick(transfer, pixels)

    def plan(self, spectrum, beam_scale=None, pixels_per_fwhm=0.0):
        power = self.forward.transfer.flat[1:] ** 2 * spectrum(self.grid.radial_frequency.flat[1:])
        return Plan(self.grid, gamma_x=power.mean() / self.data.var())

    def likelihood(self, plan):
        guess = np.array([100 / self.data.var()])
        return Likelihood(self.data, self.forward, WhiteNoise(np.ones_like(self.data), guess))

    def response(self, plan):
        transfer, pixels = self.forward

        def response(values, weights, nuisances):
            return np.bincount(pixels, weights, transfer.size).reshape(transfer.shape), transfer

        return response
