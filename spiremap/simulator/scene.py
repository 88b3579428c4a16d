"""What is observed: a preset or an image, its place and size, and its diffuse sky."""

import os
from typing import TypeAlias

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.units import Quantity
from astropy.wcs import WCS
from numpy.typing import ArrayLike

from spiremap.core.checks import number
from spiremap.core.errors import InputError
from spiremap.core.plane import TangentPlane
from spiremap.simulator import skies
from spiremap.simulator.presets import PRESETS, USUAL_SIZE_ARCMIN, Preset
from spiremap.simulator.sky_image import SkyImage, load_sky
from spiremap.spire.bands import Band

Sky: TypeAlias = str | os.PathLike[str] | tuple[ArrayLike, WCS]
Centre: TypeAlias = SkyCoord | tuple[float | Quantity, float | Quantity]

_CENTRE = TangentPlane(150.0, 30.0)  # anywhere off the equator, so that cos(dec) matters
_SIZES_ARCMIN = (3.0, 240.0)  # from a few of the widest beams to what a laptop's memory holds
_FLAT = 1e-12  # a spread under this share of the sky's level is rounding


def load_scene(sky: Sky, band: Band, scaled: bool) -> Preset | SkyImage:
    """The preset or image that `sky` names; an image that will be `scaled` needs no unit."""
    if isinstance(sky, str) and sky in PRESETS:
        return PRESETS[sky]
    if isinstance(sky, tuple) or (isinstance(sky, str | os.PathLike) and os.path.exists(sky)):
        return load_sky(sky, band, scaled)
    if isinstance(sky, str | os.PathLike):
        raise InputError(f"{sky}: neither a file nor a preset ({', '.join(PRESETS)})")
    raise InputError("sky: expected a preset's name, a FITS file or an (array, WCS) pair")


def field_size_arcmin(size: float | Quantity | None, scene: Preset | SkyImage) -> float:
    """The side of the field: as given, or else the scene's own."""
    if size is not None:
        return number("size_arcmin", size, "arcmin", *_SIZES_ARCMIN)
    if isinstance(scene, Preset):
        return scene.size_arcmin
    return float(np.clip(scene.size_arcsec / 60, _SIZES_ARCMIN[0], USUAL_SIZE_ARCMIN))


def field_plane(centre: Centre | None, scene: Preset | SkyImage) -> TangentPlane:
    """The plane at the field's centre: as given, or else the scene's own."""
    if centre is None:
        return scene.middle if isinstance(scene, SkyImage) else _CENTRE
    try:
        ra, dec = (centre.icrs.ra, centre.icrs.dec) if isinstance(centre, SkyCoord) else centre
    except (TypeError, ValueError):
        raise InputError("centre must be a SkyCoord or (ra, dec) in degrees") from None
    return TangentPlane(
        number("centre's ra", ra, "deg", -360, 360) % 360,
        number("centre's dec", dec, "deg", -90, 90),
    )


def diffuse_sky(
    scene: Preset | SkyImage,
    brightness: float | None,
    grid: skies.PeriodicGrid,
    plane: TangentPlane,
    scored: np.ndarray,
    band: Band,
    rng: np.random.Generator,
) -> tuple[np.ndarray, dict[str, float]]:
    """The diffuse sky over the whole grid in MJy/sr, and the parameters that it has."""
    known = {}
    if isinstance(scene, SkyImage):
        sky = scene.resample(plane, grid.axis_arcsec)
    else:
        brightness = brightness or scene.contrast * band.white_noise_jy * band.mjy_sr_per_jy_beam
        if scene.pattern is None:
            gamma_x = skies.gamma_x_for(grid, brightness)
            known = {"brightness": brightness, "slope": -2.0, "gamma_x": gamma_x}
            return skies.gradient_prior(rng, grid, gamma_x), known
        sky = scene.pattern(rng, grid)
        if scene.pattern is skies.cirrus:
            known = {"slope": skies.CIRRUS_SLOPE}
    spread = float(sky[grid.field][scored].std())
    if brightness is None:
        return sky, {"brightness": spread}
    if not spread > _FLAT * abs(sky).max():
        raise InputError("brightness cannot be set: the sky is flat over the field")
    return sky * (brightness / spread), {"brightness": brightness} | known
