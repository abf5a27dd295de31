"""A fit as one netCDF file that holds no code. `docs/saving.md` specifies the format."""
