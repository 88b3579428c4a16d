"""A power law whose level and direction vary over the sky."""
