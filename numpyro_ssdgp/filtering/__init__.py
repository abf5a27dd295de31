"""Filters, smoothers and posterior samplers."""
