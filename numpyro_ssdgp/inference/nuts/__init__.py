"""NUTS in coordinates that suit an SS-DGP, and its chains."""
