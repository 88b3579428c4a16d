"""What the kernels of a sweep read, change and report."""

from typing import NamedTuple

from spiremap.core.pytrees import Array, Scalar
from spiremap.observations.noise import NoiseState
from spiremap.sample.criterion import Solver
from spiremap.sample.problem import Problem, Sky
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
    sky: Sky
    mean: Sky  # conditional mean, given the unknowns that are held while theta moves
    step_size: Scalar  # of the proposal for theta


class ThetaInfo(NamedTuple):
    acceptance: Scalar
    secant: Array  # (2, d): the step proposed, and the change of the gradient along it
    steps: Scalar  # of CG, in all
    solves: CGInfo | None  # those that had to converge


class Info(NamedTuple):
    theta: ThetaInfo
    sky: CGInfo
