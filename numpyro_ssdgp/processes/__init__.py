"""Descriptions of GP elements and of the trees they form."""
