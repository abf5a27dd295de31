"""The posterior at new times and at the data's own, from one draw up to `Prediction`."""
