"""The tables, figures and reports of simulation runs."""
