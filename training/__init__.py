"""Training the learnt prior, on procedural skies alone: `python -m training`."""
