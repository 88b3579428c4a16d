"""The types of `Timelines.legs`, under their public name."""

from spiremap.data.timelines import Leg, Timelines

__all__ = ["Leg", "Timelines"]
