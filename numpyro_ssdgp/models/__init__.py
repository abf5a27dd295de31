"""A model bound to its data, whether `fit` built it or a user wrote it, and replaying it."""
