"""The compiled likelihood and its solver. Only `solver` and `outputs` can be imported without numba."""
