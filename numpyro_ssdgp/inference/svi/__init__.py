"""SVI with the Gauss–Markov guide."""
