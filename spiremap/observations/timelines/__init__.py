"""Detectors that scan the sky."""
