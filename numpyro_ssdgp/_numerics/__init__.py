"""Small-matrix algebra, recursions over time, and batching."""
