"""Timelines of which each process was given only some legs. Every process makes these calls."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np

from spiremap.core.errors import InputError
from spiremap.core.plane import TangentPlane
from spiremap.core.processes import from_each
from spiremap.data.cutouts import Box, Cutter
from spiremap.data.maps import Maps
from spiremap.data.timelines import Timelines
from spiremap.pipeline.dataset import digest
from spiremap.pipeline.rendering import Footprint
from spiremap.sample.devices import Devices


def require_shares(data: Timelines | Maps, devices: Devices) -> None:
    """Check that the processes hold different legs of like timelines, and each has a device."""
    if not isinstance(data, Timelines):
        raise InputError("own_legs is for timelines; give every process the same maps")
    if len({each.process_index for each in devices.mesh.devices.flat}) < jax.process_count():
        raise InputError("own_legs needs a device of every process in devices")
    kinds = set(from_each(f"{data.band or 'no band'} in {data.unit or 'no unit'}"))
    if len(kinds) > 1:
        raise InputError(f"the processes hold unlike timelines: {'; '.join(sorted(kinds))}")
    seen: set[str] = set()
    for legs in from_each({digest([g.signal_jy_beam[g.good]]): g.origin for g in data.legs}):
        if twice := seen & legs.keys():
            raise InputError(
                f"{legs[min(twice)]}: was given to two processes; with own_legs a leg goes to one"
            )
        seen |= legs.keys()


def joint_footprint(own: Footprint) -> Footprint:
    """The footprint of all the processes' legs together."""
    ra, dec = np.concatenate(list(from_each(own.outline(margin_cells=0))), axis=1)
    plane = TangentPlane.around(ra, dec)
    return Footprint(plane, *plane.project(ra, dec), own.radius_arcsec)


def joint_digest(own: str) -> str:
    """One digest of all the processes' digests."""
    return digest(np.frombuffer(each.encode(), np.uint8) for each in from_each(own))


def exchanged(cutter: Cutter, boxes: Sequence[Box], owners: Sequence[int]) -> dict[int, Timelines]:
    """All the processes' samples in each box that this one owns, by the box's number."""
    kept = {}
    for number, (box, owner) in enumerate(zip(boxes, owners, strict=True)):
        parts = [each for each in from_each(cutter.cut(box)) if isinstance(each, Timelines)]
        if parts and owner == jax.process_index():
            kept[number] = dataclasses.replace(
                parts[0],
                legs=tuple(leg for each in parts for leg in each.legs),
                obs_ids=tuple(dict.fromkeys(obs_id for each in parts for obs_id in each.obs_ids)),
                date_obs=min(filter(None, (each.date_obs for each in parts)), default=""),
            )
    return kept
