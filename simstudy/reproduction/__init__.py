"""The paper's printed cells, its tables rebuilt, and whether the two agree."""
