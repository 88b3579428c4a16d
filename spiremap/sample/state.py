"""What the kernels of a sweep read, change and report."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from spiremap.core.pytrees import Array, Scalar, module_of
from spiremap.observations.noise import NoiseState
from spiremap.priors.sky_model import Unknowns
from spiremap.sample.criterion import Solver
from spiremap.sample.problem import Problem
from spiremap.solve.cg import CGInfo


class Tuning(NamedTuple):
    """From the warm start. A scale times its transpose is a proposal's covariance."""

    scale: Array  # (d, d), for `theta`
    noise_scale: Array
    tolerance_factor: Scalar  # of the solves that move `theta`


class Model(NamedTuple):
    """What a sweep reads and never changes."""

    problem: Problem
    solver: Solver
    tuning: Tuning


class State(NamedTuple):
    theta: Array  # parameters of the prior and of the instrument
    noise: NoiseState
    sky: Unknowns
    mean: Unknowns  # conditional mean, given the unknowns that are held while theta moves
    step_size: Scalar  # of the proposal for theta


class ThetaInfo(NamedTuple):
    acceptance: Scalar
    secant: Array  # (2, d): the step proposed, and the change of the gradient along it
    steps: Scalar  # of CG, in all
    solves: CGInfo | None  # those that had to converge


class Info(NamedTuple):
    theta: ThetaInfo
    sky: CGInfo


class Skies(NamedTuple):
    """Skies with their parameters, over any leading axes."""

    theta: Array
    sky: Unknowns

    @staticmethod
    def joined(parts: Sequence["Skies"]) -> "Skies":
        """Along one axis."""

        def flat(part: Skies) -> Skies:
            axes = part.theta.shape[:-1]
            count = int(np.prod(axes))
            return jax.tree.map(lambda leaf: leaf.reshape(count, *leaf.shape[len(axes) :]), part)

        xp = module_of(jax.tree.leaves(parts[0].sky)[0])
        return jax.tree.map(lambda *leaves: xp.concatenate(leaves), *map(flat, parts))
