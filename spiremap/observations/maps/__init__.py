"""Maps that others have made: the sky through a beam, averaged over pixels."""
