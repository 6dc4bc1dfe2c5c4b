"""Predictive mean matching, from random numbers that the caller has drawn."""

from __future__ import annotations

import math

import numpy as np
from numba import boolean, float64, int16, int64

from simstudy.kernels.compiling import entry_point, fills, kernel, reads
from simstudy.kernels.lanes import LanesArray, get_row, lanes_array, multiply_add, repeat, set_row, total
from simstudy.kernels.workspace import COMPLETERS, Rows, group_count, load_covariates, load_subjects, new_rows
from simstudy.model.arrays import Bools, Floats, Ints


@kernel
def _regress(rows: Rows, completer: LanesArray, residual: LanesArray, coefficients: Floats) -> float:
    """Least squares on the orthonormal design. Turns `residual` from y into what is left; returns its RSS."""
    for k in range(len(coefficients)):
        products = repeat(0.0)
        for group in range(group_count(rows)):
            products = multiply_add(residual[group, 0], rows.design[group, k], products)
        coefficients[k] = total(products) / rows.counts[COMPLETERS]
        for group in range(group_count(rows)):
            residual[group, 0] -= coefficients[k] * rows.design[group, k] * completer[group, 0]
    squares = repeat(0.0)
    for group in range(group_count(rows)):
        squares = multiply_add(residual[group, 0], residual[group, 0], squares)
    return total(squares)


@kernel
def _predict(rows: Rows, coefficients: Floats, predictions: LanesArray) -> None:
    for group in range(group_count(rows)):
        value = repeat(0.0)
        for k in range(len(coefficients)):
            value = multiply_add(rows.design[group, k], coefficients[k], value)
        predictions[group, 0] = value


@kernel
def _first_not_below(ranked: Floats, target: float) -> int:
    first, length = 0, len(ranked)
    while length > 1:  # no branch on the data, which the CPU could not predict
        half = length // 2
        first += half * (ranked[first + half - 1] < target)
        length -= half
    return first + (ranked[first] < target)


@kernel
def _donor(ranked: Floats, target: float, donors: int, uniform: float) -> int:
    """The position of one of the nearest values. The uniform picks which, and its remainder breaks a tie."""
    count = len(ranked)
    scaled = uniform * min(donors, count)
    above = _first_not_below(ranked, target)
    chosen = below = above - 1
    for _ in range(int(scaled) + 1):
        down = target - ranked[below] if below >= 0 else math.inf
        up = ranked[above] - target if above < count else math.inf
        chosen = below if down <= up else above
        below, above = below - (down <= up), above + (down > up)
    value = ranked[chosen]
    if (chosen > 0 and ranked[chosen - 1] == value) or (chosen + 1 < count and ranked[chosen + 1] == value):
        first = _first_not_below(ranked, value)
        stop = _first_not_below(ranked, np.nextafter(value, math.inf))
        return first + int((scaled - int(scaled)) * (stop - first))
    return chosen


@entry_point(
    reads(int16, 2), reads(float64, 3), reads(boolean, 1), int64,
    reads(float64, 3), reads(float64, 2), reads(float64, 1), fills(int16, 3),
)  # fmt: skip
def match_samples(
    y: Ints,
    predictors: Floats,
    none_fixed: Bools,
    donors: int,
    normals: Floats,
    chi_squares: Floats,
    uniforms: Floats,
    completed: Ints,
) -> None:
    """Fill the gaps of completed[sample, imputation]. `uniforms` has one for each, in order."""
    samples, imputations, n = completed.shape
    size = 1 + predictors.shape[1]
    rows = new_rows(n, np.int64(2), size - 1, size)  # two levels give the design one constant
    completer, values = lanes_array(rows.present.shape), lanes_array(rows.present.shape)
    coefficients, drawn, fitted, ranked = np.zeros(size), np.zeros(size), np.zeros(n), np.zeros(n)
    next_uniform = 0
    for sample in range(samples):
        load_subjects(rows, y[sample], n > 0)
        completers = rows.counts[COMPLETERS]
        used, next_uniform = next_uniform, next_uniform + imputations * (n - completers)
        if completers == 0 or completers == n:
            continue
        for group in range(group_count(rows)):
            completer[group, 0] = rows.present[group, 0] - rows.missing[group, 0]
            values[group, 0] = repeat(0.0)
        if math.isnan(load_covariates(rows, predictors[sample], np.int64(0), none_fixed, completer)):
            raise ValueError("a covariate of the imputation model is not finite")
        for row in range(completers):
            set_row(values, row, 0, y[sample, rows.order[row]])
        squares = _regress(rows, completer, values, coefficients)
        _predict(rows, coefficients, values)
        for row in range(completers):
            fitted[row] = get_row(values, row, 0)
        by_rank = np.argsort(fitted[:completers], kind="mergesort")
        for rank in range(completers):
            ranked[rank] = fitted[by_rank[rank]]
        for imputation in range(imputations):
            error = math.sqrt(squares / chi_squares[sample, imputation] / completers)
            for k in range(size):
                drawn[k] = coefficients[k] + error * normals[sample, imputation, k]
            _predict(rows, drawn, values)
            for row in range(completers, n):
                rank = _donor(ranked[:completers], get_row(values, row, 0), donors, uniforms[used])
                completed[sample, imputation, rows.order[row]] = y[sample, rows.order[by_rank[rank]]]
                used += 1
