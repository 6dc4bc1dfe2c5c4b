"""Replicates in memory, their performance measures, and the search for a sample size."""
