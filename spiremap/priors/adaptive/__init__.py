"""The default prior, whose local mean and variance a small network reads off the data."""
