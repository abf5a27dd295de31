"""The Kalman filter for a signal with a `Field`, which takes the rows of one time together."""
