"""The posterior mode, with or without L1 penalties."""
