"""Grids, beams, parameters, pytrees and errors."""
