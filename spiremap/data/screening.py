"""Which samples a map can use: the tests of pointing and signal, and the count of losses."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from spiremap.core.errors import InputError
from spiremap.core.plane import ARCSEC_PER_RADIAN
from spiremap.spire.sampling import (
    FAST_SCAN_ARCSEC_S,
    FIELD_GAP_DEG,
    JITTER_ARCSEC,
    MIN_SPEED_ARCSEC_S,
    SAME_PLACE_DEG,
    STRAY_GAP_DEG,
)

STRAY = "stray pointing"

SHORT_RUN_SAMPLES = 64  # a longer run of odd positions is a scan, not a glitch
MAX_FIELD_RADIUS_DEG = 30.0  # there a tangent plane already stretches lengths by a third
_FIELD_GAP_HALF_LEGS = 3  # a mosaic's tiles lie closer than this
_FEWEST_LEGS_FOR_SPACING = 4  # with fewer, the nearest leg may well be in another field


class FieldScales(NamedTuple):
    """The angles that tell a field from what lies outside it."""

    stray_gap_deg: float  # an empty ring this wide parts strays from the field
    field_gap_deg: float  # this much empty sky parts two fields
    same_place_deg: float  # positions this close are one


SPIRE_SCALES = FieldScales(STRAY_GAP_DEG, FIELD_GAP_DEG, SAME_PLACE_DEG)


@dataclass
class Candidate:
    """A leg being screened: `good` shrinks, and `dropped` counts each loss under one reason.

    Shapes and units are those of `Leg`.
    """

    names: tuple[str, ...]
    time_s: np.ndarray
    signal_jy_beam: np.ndarray
    ra_deg: np.ndarray
    dec_deg: np.ndarray
    origin: str
    obs_id: int | None = None
    angle_deg: float | None = None
    good: np.ndarray = field(init=False)
    dropped: Counter[str] = field(init=False, default_factory=Counter)

    def __post_init__(self) -> None:
        self.good = np.ones(self.signal_jy_beam.shape, bool)

    def drop(self, reason: str, bad: np.ndarray) -> None:
        """Give up the samples where `bad`, which broadcasts to (D, T)."""
        if lost := int(np.count_nonzero(self.good & bad)):
            self.dropped[reason] += lost
            self.good &= ~bad

    def has_position(self) -> np.ndarray:
        """(D, T): whether the sample points somewhere on the sphere."""
        return (np.abs(self.ra_deg) <= 720) & (np.abs(self.dec_deg) <= 90)

    def drop_invalid(self, flagged: np.ndarray) -> None:
        """Give up flagged samples, and those without a signal or a position."""
        self.drop("flagged", flagged)
        self.drop("no signal", ~np.isfinite(self.signal_jy_beam))
        self.drop("no position", ~self.has_position())

    def drop_off_scan(self) -> None:
        """Give up samples that jump off a SPIRE detector's path or crawl along it."""
        stray, slow = np.zeros((2, *self.good.shape), bool)
        placed = self.has_position()
        for row in np.flatnonzero(self.good.any(axis=1)):
            at = np.flatnonzero(placed[row])
            path = unit_vectors(self.ra_deg[row, at], self.dec_deg[row, at]) * ARCSEC_PER_RADIAN
            stray[row, at], slow[row, at] = _judge_path(path, self.time_s[at])
        self.drop(STRAY, stray)
        self.drop(f"slower than {MIN_SPEED_ARCSEC_S:g} arcsec/s", slow)

    def drop_constant(self) -> None:
        """Give up timelines that never vary: they would pass for noiseless detectors."""
        low = self.signal_jy_beam.min(axis=1, where=self.good, initial=np.inf)
        high = self.signal_jy_beam.max(axis=1, where=self.good, initial=-np.inf)
        self.drop("constant signal", (low == high)[:, None])

    def directions(self) -> np.ndarray:
        """(3, n): unit vectors of the good samples."""
        return unit_vectors(self.ra_deg[self.good], self.dec_deg[self.good])


def unit_vectors(ra_deg: np.ndarray, dec_deg: np.ndarray) -> np.ndarray:
    """(3, ...) points on the unit sphere, where RA = 0 and the poles are not special."""
    ra, dec = np.radians(ra_deg), np.radians(dec_deg)
    cos_dec = np.cos(dec)
    return np.array([cos_dec * np.cos(ra), cos_dec * np.sin(ra), np.sin(dec)])


def drop_outside_field(legs: Sequence[Candidate], scales: FieldScales | None) -> None:
    """Give up samples that lie far outside the field, whatever the shape of the paths.

    Without `scales`, they are measured on the paths themselves.

    Raises
    ------
    InputError
        If what lies outside is another field rather than a few strays.
    """
    legs = [leg for leg in legs if leg.good.any()]
    if not legs:
        return
    directions = [leg.directions() for leg in legs]
    centres = np.array([_central(points) for points in directions]).T
    scales = scales or _measure_scales(centres, directions)
    radii_deg = np.array(
        [
            _edge_deg(angle_deg(centre, points), scales.stray_gap_deg)
            for centre, points in zip(centres.T, directions, strict=True)
        ]
    )
    require_one_field([leg.origin for leg in legs], centres, radii_deg, scales.field_gap_deg)

    centre = _central(centres)
    distances_deg = [angle_deg(centre, points) for points in directions]
    pooled_deg = np.concatenate(distances_deg)
    every_leg_deg = float(np.max(angle_deg(centre, centres) + radii_deg))
    for gap_deg in (scales.stray_gap_deg, scales.field_gap_deg):
        edge_deg = _edge_deg(pooled_deg, gap_deg, every_leg_deg)
        # A placeholder such as (0, 0) is one place however often it recurs; a scan is many.
        places = np.unique(np.rint(pooled_deg[pooled_deg > edge_deg] / scales.same_place_deg)).size
        if places <= max(SHORT_RUN_SAMPLES, 0.02 * pooled_deg.size):
            break
    else:
        worst = int(np.argmax([np.count_nonzero(d > edge_deg) for d in distances_deg]))
        raise InputError(
            f"{legs[worst].origin}: samples lie in fields far apart, up to "
            f"{distances_deg[worst].max():.1f} deg from the main one; map each on its own"
        )
    if edge_deg > MAX_FIELD_RADIUS_DEG:
        raise InputError(
            f"{legs[0].origin}: the field is {2 * edge_deg:.0f} deg across, too wide for one "
            "tangent plane; check the unit of the positions"
        )
    for leg, distance_deg in zip(legs, distances_deg, strict=True):
        outside = np.zeros_like(leg.good)
        outside[leg.good] = distance_deg > edge_deg
        leg.drop(STRAY, outside)


def _measure_scales(centres: np.ndarray, directions: Sequence[np.ndarray]) -> FieldScales:
    """Scales from the size of the legs, or from their spacing if they stare more than scan."""
    # A quarter of a straight leg lies within an eighth of its length from its middle. Strays
    # and a second field hardly move that quartile.
    quartiles_deg = [
        np.quantile(angle_deg(centre, points), 0.25)
        for centre, points in zip(centres.T, directions, strict=True)
    ]
    size_deg = float(np.median(quartiles_deg))
    if len(directions) >= _FEWEST_LEGS_FOR_SPACING:
        chords = KDTree(centres.T).query(centres.T, k=2)[0][:, 1]
        size_deg = max(size_deg, float(np.degrees(np.median(chords))))
    half_leg_deg = 4 * size_deg or MAX_FIELD_RADIUS_DEG  # nothing moves, so nothing is far
    return FieldScales(half_leg_deg, _FIELD_GAP_HALF_LEGS * half_leg_deg, 1e-5 * half_leg_deg)


def _judge_path(path_arcsec: np.ndarray, time_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(n,) masks of the stray and of the slow samples on one detector's (3, n) path."""
    stray, slow = np.zeros((2, time_s.size), bool)
    if time_s.size < 2:
        return stray, slow
    step_arcsec, step_s = _steps(path_arcsec, time_s)
    top_speed = 4 * max(float(np.median(step_arcsec / step_s)), FAST_SCAN_ARCSEC_S)
    jump = step_arcsec > JITTER_ARCSEC + top_speed * step_s
    if jump.any():
        stray = _stray_runs(path_arcsec, time_s, jump, top_speed)
        step_arcsec, step_s = _steps(path_arcsec[:, ~stray], time_s[~stray])
        jump = step_arcsec > JITTER_ARCSEC + top_speed * step_s
    # The steps before and after a sample give its speed; one across a gap says little.
    weight = ~jump / step_s
    excess = weight * (step_arcsec / step_s - MIN_SPEED_ARCSEC_S)
    slow[~stray] = np.append(excess, 0) + np.append(0, excess) < 0
    return stray, slow


def _steps(path: np.ndarray, time_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.linalg.norm(np.diff(path), axis=0), np.diff(time_s)


def _stray_runs(
    path_arcsec: np.ndarray, time_s: np.ndarray, jump: np.ndarray, top_speed: float
) -> np.ndarray:
    """Walk both ways from the longest run, marking short runs the telescope cannot reach."""
    runs = np.split(np.arange(time_s.size), np.flatnonzero(jump) + 1)
    longest = int(np.argmax([run.size for run in runs]))
    stray = np.zeros(time_s.size, bool)
    for walk in (runs[longest:], [run[::-1] for run in runs[longest::-1]]):
        last = walk[0][-1]
        for run in walk[1:]:
            distance = np.linalg.norm(path_arcsec[:, run[0]] - path_arcsec[:, last])
            reach = JITTER_ARCSEC + top_speed * abs(time_s[run[0]] - time_s[last])
            if distance > reach and run.size <= SHORT_RUN_SAMPLES:
                stray[run] = True
            else:
                last = run[-1]
    return stray


def angle_deg(centre: np.ndarray, points: np.ndarray) -> np.ndarray:
    """(n,) angles between one unit vector and (3, n) others."""
    chord = np.linalg.norm(points - centre[:, None], axis=0)
    return np.degrees(2 * np.arcsin(np.minimum(chord / 2, 1)))


def _central(points: np.ndarray) -> np.ndarray:
    """The one of (3, n) points nearest their median, so never the void between two fields."""
    some = points[:, :: 1 + points.shape[1] // 2000]
    return some[:, np.argmin(angle_deg(np.median(some, axis=1), some))]


def _edge_deg(distance_deg: np.ndarray, gap_deg: float, at_least_deg: float = 0.0) -> float:
    """Radius of the field: inside the first empty ring wider than it and than `gap_deg`."""
    start = max(float(np.quantile(distance_deg, 0.25, method="lower")), at_least_deg)
    radii = np.append(start, np.sort(distance_deg[distance_deg > start]))
    empty = np.diff(radii, append=np.inf) > np.maximum(radii, gap_deg)
    return float(radii[np.argmax(empty)])


def require_one_field(
    origins: Sequence[str], centres: np.ndarray, radii_deg: np.ndarray, gap_deg: float
) -> None:
    """Refuse discs, with (3, n) centres, that fall into groups more than `gap_deg` apart."""
    apart_deg = np.array([angle_deg(centre, centres) for centre in centres.T])
    near = apart_deg - radii_deg - radii_deg[:, None] < gap_deg
    count, group = connected_components(near, directed=False)
    if count > 1:
        main = group == np.bincount(group).argmax()
        inside, outside = int(np.argmax(main)), int(np.argmin(main))
        raise InputError(
            f"{origins[outside]}: lies {apart_deg[inside, outside]:.1f} deg from "
            f"{origins[inside]}; fields far apart must be mapped separately"
        )
