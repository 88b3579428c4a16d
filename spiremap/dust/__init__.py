"""Column density and temperature from all the bands at once."""
