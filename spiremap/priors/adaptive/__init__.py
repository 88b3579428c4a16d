"""The default prior: a floor, plus the exponential of a field that is fitted to the data."""
