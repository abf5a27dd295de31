"""How a signal is observed: the kinds of observation model, and what they predict."""
