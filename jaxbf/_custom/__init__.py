"""Models from the user's own likelihoods and priors."""
