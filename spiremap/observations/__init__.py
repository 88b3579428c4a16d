"""Kinds of data, each with its forward model, noise and nuisances."""
