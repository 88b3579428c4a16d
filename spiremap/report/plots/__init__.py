"""The functions that `spiremap.figures` offers."""
