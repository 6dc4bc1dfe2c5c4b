"""What is computed from a sample's likelihood: modes, the path over α_y, sensitivity and effects."""
