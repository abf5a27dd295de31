"""The default model of `fit`: the search for its terms, and their priors."""
