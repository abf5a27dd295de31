"""A process tree as one SDE."""
