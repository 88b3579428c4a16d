"""What a real instrument does that the ideal one does not, inferred from the sky's residuals."""
