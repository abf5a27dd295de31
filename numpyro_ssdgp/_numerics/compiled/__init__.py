"""Faster programs by way of JAX's internals, which no other folder touches."""
