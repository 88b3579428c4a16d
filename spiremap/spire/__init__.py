"""All that is SPIRE's own: bands, arrays, beams, scans and conventions."""
