"""What a person reads of a result: plots, the verdict and the page."""
