"""Scenarios: reading and checking them, what they imply, and drawing data sets from them."""
