"""Averages over the paths of m through the lattices of `gamma_filter`, from which its derivatives follow.

Apart from terms that all paths share, the gradient of a path's log-probability is a sum of steps, one a row:

    m·before[t] + (m + y)·after[t] + (the slope of log_rising(m, y, d))·of_d[0].

These have a column for each parameter, and zeros up to a multiple of four. So has `sums`, which holds the points of
a row t in its first half if t is even, and otherwise in its second.
"""

import math

from inarx.kernels.compile import lean_kernel
from inarx.kernels.gamma_filter import Points, Rows
from inarx.kernels.lanes import WIDTH, add, load, store, zeros
from inarx.kernels.signatures import Matrix, Vector


@lean_kernel
def carry_forward(
    before: Matrix,
    after: Matrix,
    of_d: Matrix,
    first: int,
    last: int,
    rows: Rows,
    points: Points,
    shares: Vector,
    sums: Matrix,
    scores: Matrix,
    with_m: Matrix,
) -> None:
    """From the row `first` to the row `last`, carry each point's mean sum of the steps that led to it.

    A row's score is by how much its count moves the mean of those sums. `with_m` gets their covariance with m
    before the count.
    """
    half = len(sums) >> 1
    for t in range(first, last):
        row, following, here = rows[t], rows[t + 1], half * (t & 1)
        for c in range(0, sums.shape[1], WIDTH):
            score, of_m, of_slope, of_thinned = zeros(), load(before, t, c), load(of_d, 0, c), load(after, t, c)
            for i in range(row.size):
                point = points[row.start + i]
                own = add(add(load(sums, here + i, c), point.m, of_m), point.rising_slope, of_slope)
                score = add(score, point.weight, own)
                store(sums, here + i, c, add(own, point.m + row.count, of_thinned))
            store(scores, t, c, score)
            covariance = zeros()
            for j in range(following.size):
                point, own = points[following.start + j], zeros()
                start, source = point.start, here + point.source
                for i in range(point.size):
                    own = add(own, shares[start + i], load(sums, source + i, c))
                own = add(add(zeros(), point.unit, own), -1.0, score)
                store(sums, half - here + j, c, own)
                covariance = add(covariance, math.exp(point.log_prior) * (point.m - following.mean), own)
            store(with_m, t + 1, c, covariance)


@lean_kernel
def carry_back(
    before: Matrix,
    after: Matrix,
    of_d: Matrix,
    first: int,
    last: int,
    rows: Rows,
    points: Points,
    shares: Vector,
    sums: Matrix,
    means: Vector,
    with_m: Matrix,
    with_slope: Matrix,
) -> float:
    """From the row `last` back to the row `first`, carry each point's probability given all the counts.

    It is in the last column of `sums`. The others hold it times the mean sum of the later steps, each less its own
    mean. For the rows after `first`, this fills in the `means` of m, and the covariances of m with half the row's
    step plus all the later ones. It adds the same covariances of the slope of log_rising to with_slope[0], and returns
    the sum of the means of its second derivative.
    """
    half, end, curves = len(sums) >> 1, sums.shape[1] - 1, 0.0
    for t in range(last, first, -1):
        row, here = rows[t], half * (t & 1)
        total = mean = slope = curve = 0.0
        for i in range(row.size):
            point, probability = points[row.start + i], sums[here + i, end]
            total += probability
            mean += probability * point.m
            slope += probability * point.rising_slope
            curve += probability * point.rising_curve
        means[t] = mean = mean / total
        slope /= total
        curves += curve / total
        for c in range(0, end, WIDTH):
            for i in range(rows[t - 1].size):
                store(sums, half - here + i, c, zeros())
            of_m, of_slope = add(load(before, t, c), 1.0, load(after, t, c)), load(of_d, 0, c)
            own_with_m, own_with_slope = zeros(), zeros()
            for j in range(row.size):
                point, probability = points[row.start + j], sums[here + j, end]
                step = add(add(zeros(), point.m - mean, of_m), point.rising_slope - slope, of_slope)
                onward = add(load(sums, here + j, c), probability / 2, step)
                own_with_m = add(own_with_m, point.m - mean, onward)
                own_with_slope = add(own_with_slope, point.rising_slope - slope, onward)
                passed = add(zeros(), point.unit, add(onward, probability / 2, step))
                start, source = point.start, half - here + point.source
                for i in range(point.size):
                    store(sums, source + i, c, add(load(sums, source + i, c), shares[start + i], passed))
            store(with_m, t, c, add(zeros(), 1 / total, own_with_m))
            store(with_slope, 0, c, add(load(with_slope, 0, c), 1 / total, own_with_slope))
    return curves
