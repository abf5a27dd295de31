"""Many series from one long table, each with a fit of its own."""
