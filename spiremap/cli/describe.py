"""What was read, in a few lines for people."""

import numpy as np

from spiremap.core.errors import printable
from spiremap.core.plane import TangentPlane
from spiremap.core.wcs import pixel_arcsec, sky_positions
from spiremap.data.maps import Maps, SkyMap
from spiremap.data.timelines import Timelines

Rows = list[tuple[str, str]]


def describe(data: Timelines | Maps) -> str:
    """A few lines on one band: its legs and samples, or each of its maps, and the field."""
    rows = [("target", data.target), ("observations", ", ".join(map(str, data.obs_ids)))]
    if isinstance(data, Maps):
        rows += [row for each in data.maps for row in _map_rows(each)]
    else:
        rows += _timeline_rows(data)
    lines = [f"  {key:<14}{printable(value)}" for key, value in rows if value]
    return "\n".join([data.band or "band not stated", *lines])


def _map_rows(sky_map: SkyMap) -> Rows:
    rows, columns = sky_map.image.shape
    pixel = pixel_arcsec(sky_map.wcs)
    ra_deg, dec_deg = sky_positions(sky_map.wcs, (rows - 1) / 2, (columns - 1) / 2)
    size = f"{columns} x {rows} pixels, {columns * pixel / 60:.1f} x {rows * pixel / 60:.1f} arcmin"
    beam = "none stated"
    if sky_map.beam:
        major, minor, angle, source = sky_map.beam
        beam = f"{major:.4g} x {minor:.4g} arcsec at {angle:.1f} deg ({source})"
    noise = [name for name in ("error", "coverage") if getattr(sky_map, name) is not None]
    return [
        ("map", sky_map.origin),
        ("  size", f"{size}, {np.isnan(sky_map.image).mean():.0%} blank"),
        ("  pixel", f"{pixel:.4g} arcsec"),
        ("  centre", f"RA {ra_deg:.4f}, Dec {dec_deg:+.4f} deg (ICRS)"),
        ("  unit", f"{sky_map.unit} ({sky_map.unit_source})" if sky_map.unit else "none stated"),
        ("  beam", beam),
        ("  zero level", "Planck's" * sky_map.provenance.on_planck_level),
        ("  noise", " and ".join(noise) or "no error or coverage"),
    ]


def _timeline_rows(timelines: Timelines) -> Rows:
    legs = timelines.legs
    ra_deg = np.concatenate([leg.ra_deg[leg.good] for leg in legs])
    dec_deg = np.concatenate([leg.dec_deg[leg.good] for leg in legs])
    plane = TangentPlane.around(ra_deg, dec_deg)
    y_arcsec, x_arcsec = plane.project(ra_deg, dec_deg)
    total = ra_deg.size + sum(timelines.dropped.values())
    detectors = {name for leg in legs for name in leg.names}
    rates_hz = {_rate_hz(x.time_s) for x in legs if x.time_s.size > 1}
    return [
        ("legs", f"{len(legs)}, sampled at {' and '.join(sorted(rates_hz, key=float))} Hz"),
        ("detectors", str(len(detectors))),
        ("unit", "" if timelines.unit == "Jy/beam" else timelines.unit or "none stated"),
        ("samples kept", f"{ra_deg.size:,} of {total:,} ({ra_deg.size / total:.1%})"),
        *(("dropped", f"{count:,} {reason}") for reason, count in timelines.dropped.items()),
        ("field centre", f"RA {plane.ra_deg:.4f}, Dec {plane.dec_deg:+.4f} deg (ICRS)"),
        ("field size", f"{np.ptp(x_arcsec) / 60:.1f} x {np.ptp(y_arcsec) / 60:.1f} arcmin"),
    ]


def _rate_hz(time_s: np.ndarray) -> str:
    rate_hz = 1 / np.median(np.diff(time_s))
    return f"{rate_hz:.1f}" if rate_hz >= 1 else f"{rate_hz:.2g}"
