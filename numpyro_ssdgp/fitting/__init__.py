"""`fit`: its options, its default model, its warnings about the data, and `score_l1`."""
