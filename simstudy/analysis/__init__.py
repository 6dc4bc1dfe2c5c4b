"""The methods' fits to one trial, as named results."""
