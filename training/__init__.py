"""Training the learnt prior: `python -m training`."""
