"""NUTS, SVI and MAP, and the coordinates, start and guide that they share."""
