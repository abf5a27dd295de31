"""The kinds of element."""
