"""Hydra, the command line and a run's settings."""
