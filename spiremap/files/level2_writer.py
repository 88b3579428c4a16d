"""A map as a FITS file in the layout of the archive's Level-2 products."""

from astropy.io import fits
from astropy.wcs import WCSHDO_P17, WCSHDO_safe

from spiremap._version import __version__
from spiremap.data.bands import wavelength_um
from spiremap.data.maps import Maps
from spiremap.spire.bands import BANDS


def level2_hdus(maps: Maps) -> fits.HDUList:
    """Return the extensions `image`, `error` and `coverage` of a band's only map."""
    (only,) = maps.maps
    header = fits.Header()
    header["TELESCOP"] = "Herschel Space Observatory"
    header["INSTRUME"] = "SPIRE" if maps.band in BANDS else "PACS"
    header["CREATOR"] = f"spiremap {__version__}"
    if only.unit == "Jy/beam":
        header["TYPE"] = "PMP", "photometer map, calibrated for point sources"
    header["DETECTOR"] = maps.band, "band"
    header["WAVELNTH"] = wavelength_um(maps.band), "[um] wavelength"
    header["OBJECT"] = maps.target
    hdus = fits.HDUList([fits.PrimaryHDU(header=header)])
    grid = only.wcs.to_header(relax=WCSHDO_safe | WCSHDO_P17)
    for name, values, unit in (
        ("image", only.image, only.unit),
        ("error", only.error, only.unit),
        ("coverage", only.coverage, "1"),
    ):
        if values is None:
            continue
        hdu = fits.ImageHDU(values, grid)
        hdu.header.update(EXTNAME=name, BUNIT=unit)  # the name in lower case, as in the archive
        hdus.append(hdu)
    return hdus
