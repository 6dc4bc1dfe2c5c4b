"""The compiled part of the estimators. Importing any module here imports numba."""
