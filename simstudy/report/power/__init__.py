"""What a reader sees of a planned trial."""
