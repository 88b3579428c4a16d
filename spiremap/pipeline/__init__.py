"""From the data and settings to an observation and a prior, and from the posterior to maps."""
