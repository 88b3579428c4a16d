"""The grid and the unit that the user asks for."""

import os
from typing import NamedTuple

from astropy.units import Quantity, UnitBase
from astropy.wcs import WCS

from spiremap.core.checks import number
from spiremap.core.errors import InputError
from spiremap.core.units import unit_factor
from spiremap.core.wcs import Shape, pixel_arcsec
from spiremap.pipeline.dataset import SURFACE_BRIGHTNESS, Dataset
from spiremap.pipeline.output_grid import output_grid
from spiremap.pipeline.rendering import LEAST_SAMPLING, Window
from spiremap.pipeline.settings import FRAME
from spiremap.pipeline.telescope import gaussian_area_arcsec2

Path = str | os.PathLike[str]
Like = Path | tuple[WCS, Shape] | None

_PIXEL_RANGE_ARCSEC = (1e-6, 1e6)
_USUAL_SAMPLING = 3.0  # pixels per FWHM of a stated resolution


class Output(NamedTuple):
    wcs: WCS
    shape: Shape
    window: Window
    unit: str
    per_sky: float  # from the dataset's `sky_unit` to `unit`
    beam_area_arcsec2: float  # what "per beam" means in `unit`

    @classmethod
    def of(
        cls,
        dataset: Dataset,
        pixel: float | Quantity | None = None,
        frame: str = FRAME,
        like: Like = None,
        unit: str | UnitBase | None = None,
        resolution: float | None = None,
    ) -> "Output":
        """See `make_map`."""
        telescope = dataset.telescope
        usual, area = telescope.pixel_arcsec, telescope.beam_area_arcsec2
        if resolution:
            usual = min(usual, resolution / _USUAL_SAMPLING)
        wcs, shape = choose_grid(dataset, pixel, usual, frame, like)
        window = Window(pixel_arcsec(wcs), telescope.basis_step_arcsec)
        dataset.footprint.check_pixel(window.pixel)
        if resolution and resolution < LEAST_SAMPLING * window.pixel:
            raise InputError(
                f"pixels of {window.pixel:g} arcsec are too large for a resolution of "
                f"{resolution:g}; ask for smaller pixels, or a resolution of "
                f"{LEAST_SAMPLING * window.pixel:.3g} or more"
            )
        if dataset.sky_unit == SURFACE_BRIGHTNESS:
            wanted = SURFACE_BRIGHTNESS if unit is None else unit
            factor, name = unit_factor(wanted, wcs, area, telescope.wavelength_um)
        elif unit is not None and str(unit) != dataset.sky_unit:
            raise InputError(
                f"the data's unit {dataset.sky_unit!r} cannot become {str(unit)!r}; "
                "leave out --unit (unit=) to keep it"
            )
        else:
            factor, name = 1.0, dataset.sky_unit
        return cls(wcs, shape, window, name, factor, area).at(resolution, dataset)

    def at(self, resolution: float | None, dataset: Dataset) -> "Output":
        """The same pixels, through a Gaussian of this FWHM in arcsec, if any."""
        if not resolution:
            return self
        area, per_sky = gaussian_area_arcsec2(resolution, resolution), self.per_sky
        if dataset.sky_unit == SURFACE_BRIGHTNESS:
            per_sky = unit_factor(self.unit, self.wcs, area, dataset.telescope.wavelength_um)[0]
        window = self.window._replace(resolution=resolution)
        return self._replace(window=window, per_sky=per_sky, beam_area_arcsec2=area)


def choose_grid(
    dataset: Dataset, pixel: float | Quantity | None, usual_arcsec: float, frame: str, like: Like
) -> tuple[WCS, Shape]:
    if like is not None and (pixel is not None or frame != FRAME):
        raise InputError("like sets the grid, so it cannot go with pixel or frame")
    arcsec = (
        usual_arcsec if pixel is None else number("pixel", pixel, "arcsec", *_PIXEL_RANGE_ARCSEC)
    )
    return output_grid(*dataset.footprint.outline(), pixel_arcsec=arcsec, frame=frame, like=like)
