"""Input handling, time grids, small-matrix algebra and the compiled loop."""
