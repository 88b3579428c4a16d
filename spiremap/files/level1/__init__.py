"""SPIRE Level-1 files."""
