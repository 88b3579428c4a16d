"""FITS images: maps, skies, beams and templates."""
