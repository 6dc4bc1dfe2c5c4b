"""A file for each method, which declares it. `methods` is the way in, and `catalogue` lists them."""
