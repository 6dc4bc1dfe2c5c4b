"""The tables, figures and reports of one trial's analysis."""
