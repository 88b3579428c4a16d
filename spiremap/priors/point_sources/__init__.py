"""Point sources beside the diffuse sky, under flat priors."""
