"""A fit as one netCDF file that holds no code. `docs/reference/saved_fits.md` has the format."""
