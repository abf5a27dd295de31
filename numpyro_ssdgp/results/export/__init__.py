"""A fit as ArviZ data."""
