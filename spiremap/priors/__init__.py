"""Priors on the sky."""
