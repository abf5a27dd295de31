"""The search for a default model, among stationary ones. It is in NumPy, and compiles nothing."""
