"""What the command and the library must agree on. Importing this loads nothing else."""

DIRECTIONS = ("higher", "lower")
INTERVALS = ("wald", "profile")

SEED = 1
# One trial's result should hardly depend on the seed, so this is more than a simulation's five.
IMPUTATIONS = 50
