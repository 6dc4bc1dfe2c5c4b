"""A sample, the parameters by named block, and both models' probabilities, in plain numpy."""
