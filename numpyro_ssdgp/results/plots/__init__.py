"""The pictures of a fit, and the parts that all figures share."""
