"""The Kalman filter of an ARMA process, with exact first and second derivatives.

With ε_t of variance 1, the state s_t holds what the past adds to each of the next r values:

    u_t = s_t[0] + ε_t,    s_{t+1}[i] = s_t[i + 1] + φ_i u_t + θ_i ε_t

The filter puts its prediction error v_t, times a gain G, in the place of θε_t. The state's error has the
covariance P, and v_t has the variance f = 1 + P[0, 0]. As P dies out, G becomes θ and the filter is a plain recursion.

Each number is a jet: its value, its k derivatives in the coefficients, then a second derivative for each row of
`pairs`, which holds the places of the two first derivatives. With no derivatives the same code is the ordinary filter.
"""

from typing import Annotated, TypeAlias

import numpy as np
from numba import types

from inarx._typing import Array
from inarx.kernels.compile import inline_kernel, kernel, vector_kernel
from inarx.kernels.signatures import Cube, IntVector, Mask, Matrix, Vector

# What a row is to the filter. A diffuse row reveals a starting value, and a held row is seen but has no term.
MISSING = 0
DIFFUSE = 1
HELD = 2
TERM = 3
# The rows of the work array: f, 1/f, 1/√f, log f, and one to spare.
_F, _INVERSE, _SCALE, _LOG, _SPARE = range(5)
_NEGLIGIBLE = 1e-17

Kinds: TypeAlias = Annotated[np.ndarray, types.int8[::1]]
# An unsigned index spares numba its test for a negative one.
Pairs: TypeAlias = Annotated[np.ndarray, types.uint64[:, ::1]]


@inline_kernel
def _add_product(out: Array, weight: float, a: Array, b: Array, pairs: Array) -> None:
    """out += weight·a·b."""
    a0 = weight * a[0]
    b0 = weight * b[0]
    first = len(a) - len(pairs)
    out[0] += a0 * b[0]
    for i in range(1, len(a)):
        out[i] += a0 * b[i] + b0 * a[i]
    for n in range(len(pairs)):
        i = pairs[n, 0]
        j = pairs[n, 1]
        out[first + n] += weight * (a[i] * b[j] + a[j] * b[i])


@inline_kernel
def _set_sum(out: Array, a: Array, weight: float, b: Array) -> None:
    """out = a + weight·b."""
    for i in range(len(out)):
        out[i] = a[i] + weight * b[i]


@inline_kernel
def _set_multiple(out: Array, weight: float, a: Array) -> None:
    """out = weight·a."""
    for i in range(len(out)):
        out[i] = weight * a[i]


@inline_kernel
def _set_function(out: Array, a: Array, value: float, slope: float, bend: float, pairs: Array) -> None:
    """out = g(a), given g, g′ and g″ at the value of a."""
    _set_multiple(out, slope, a)
    out[0] = value
    for n in range(len(pairs)):
        out[len(a) - len(pairs) + n] += bend * a[pairs[n, 0]] * a[pairs[n, 1]]


@kernel
def multiply(first: Matrix, others: Cube, pairs: Pairs) -> Array:
    """The products of a polynomial with each of several others. All have one length, to which the products are cut."""
    products = np.zeros(others.shape)
    for i in range(len(first)):
        for n in range(len(others) if first[i].any() else 0):
            for j in range(len(first) - i):
                _add_product(products[n, i + j], 1.0, first[i], others[n, j], pairs)
    return products


@inline_kernel
def _best_gain(P: Array, ma: Array, pairs: Array, work: Array, excess: Array, gain: Array) -> None:
    """f and its functions, and the gain G = θ + H, where H_i = (P[i + 1, 0] − P[0, 0]θ_i)/f is the `excess`."""
    _set_multiple(work[_F], 1.0, P[0, 0])
    work[_F, 0] += 1.0
    f = work[_F, 0]
    scale = 1 / np.sqrt(f)
    _set_function(work[_INVERSE], work[_F], 1 / f, -1 / (f * f), 2 / (f * f * f), pairs)
    _set_function(work[_SCALE], work[_F], scale, -0.5 * scale / f, 0.75 * scale / (f * f), pairs)
    _set_function(work[_LOG], work[_F], np.log(f), 1 / f, -1 / (f * f), pairs)
    for i in range(len(ma)):
        _set_multiple(work[_SPARE], 1.0, P[i + 1, 0])
        _add_product(work[_SPARE], -1.0, P[0, 0], ma[i], pairs)
        _set_multiple(excess[i], 0.0, ma[i])
        _add_product(excess[i], 1.0, work[_SPARE], work[_INVERSE], pairs)
        _set_sum(gain[i], ma[i], 1.0, excess[i])


@inline_kernel
def _riccati(P: Array, ma: Array, pairs: Array, work: Array, excess: Array, gain: Array) -> float:
    """The next P after the best gain, in its lower triangle. Returns the sum of its first column's sizes and trace.

    P[i, j] ← P[i + 1, j + 1] − P[i + 1, 0]G_j − θ_i H_j. Every term vanishes with P, so no rounding error lingers.
    """
    size = 0.0
    for i in range(len(ma)):
        _set_multiple(work[_SPARE], 1.0, P[i + 1, 0])
        for j in range(i + 1):
            _set_multiple(P[i, j], 1.0, P[i + 1, j + 1])
            _add_product(P[i, j], -1.0, work[_SPARE], gain[j], pairs)
            _add_product(P[i, j], -1.0, ma[i], excess[j], pairs)
        for n in range(P.shape[2]):
            size += abs(P[i, i, n]) + abs(P[i, 0, n])
    return size


@inline_kernel
def _add_loss(P: Array, shortfall: Array, pairs: Array, work: Array) -> None:
    """P += f·dd′, the price of a gain that is d short of the best."""
    for i in range(len(shortfall)):
        _set_multiple(work[_SPARE], 0.0, work[_F])
        _add_product(work[_SPARE], 1.0, work[_F], shortfall[i], pairs)
        for j in range(i + 1):
            _add_product(P[i, j], 1.0, work[_SPARE], shortfall[j], pairs)


@inline_kernel
def _chandrasekhar(P: Array, w: Array, pairs: Array, work: Array, gain: Array, whole: bool) -> float:
    """The next P in O(r), from a stationary start and with no gaps. Returns the square of the size of w.

    P then falls by ww′/f, and w_i ← w_{i+1} − G_i w_0. The gain needs only P's first column; `whole` asks for the
    other columns too, without derivatives.
    """
    _set_multiple(work[_SPARE], 0.0, w[0])
    _add_product(work[_SPARE], 1.0, w[0], work[_INVERSE], pairs)
    for i in range(len(gain)):
        _add_product(P[i, 0], -1.0, w[i], work[_SPARE], pairs)
        if whole:
            share = w[i, 0] * work[_INVERSE, 0]
            for j in range(1, i + 1):
                P[i, j, 0] -= share * w[j, 0]
    _set_multiple(work[_SPARE], 1.0, w[0])
    size = 0.0
    for i in range(len(gain)):
        _set_multiple(w[i], 1.0, w[i + 1])
        _add_product(w[i], -1.0, gain[i], work[_SPARE], pairs)
        for n in range(w.shape[1]):
            size += abs(w[i, n])
    return size * size


@kernel
def stationary_equations(ar: Vector) -> Array:
    """The matrix of the linear equations that the first column of the stationary P solves."""
    r = len(ar)
    matrix = np.zeros((r, r))
    for i in range(r):
        matrix[i, i] += 1.0
        for j in range(r - i):
            matrix[i, 0] -= ar[i + j] * ar[j]
            if j + 1 < r:
                matrix[i, j + 1] -= ar[i + j]
            if i + j + 1 < r:
                matrix[i, i + j + 1] -= ar[j]
    return matrix


@kernel
def stationary_covariance(ar: Matrix, ma: Matrix, pairs: Pairs, inverse: Matrix) -> Array:
    """The P that a step without data leaves unchanged, given the inverse of `stationary_equations`.

    That step makes P[i, j] from P[i + 1, j + 1] and the first column alone, so the first column settles the rest.
    Each round of correction makes one more order of its derivatives exact.
    """
    r, width = ar.shape
    P = np.zeros((r + 1, r + 1, width))
    work = np.zeros((5, width))
    column = np.zeros((r, width))
    excess = column.copy()
    gain = column.copy()
    for rounds_left in range(3 if width > 1 else 1, -1, -1):
        P.fill(0.0)
        for i in range(r):
            _set_multiple(P[i, 0], 1.0, column[i])
        _best_gain(P, ma, pairs, work, excess, gain)
        _riccati(P, ma, pairs, work, excess, gain)
        for i in range(r):
            _set_sum(gain[i], gain[i], 1.0, ar[i])
        _add_loss(P, gain, pairs, work)
        for i in range(r - 1, -1, -1):
            for j in range(i + 1):
                _set_sum(P[i, j], P[i, j], 1.0, P[i + 1, j + 1])
        if rounds_left:
            for i in range(r):
                _set_sum(excess[i], P[i, 0], -1.0, column[i])
            for i in range(r):
                for j in range(r):
                    _set_sum(column[i], column[i], inverse[i, j], excess[j])
    return P


@vector_kernel
def kalman_filter(
    data: Matrix,
    kinds: Kinds,
    ar: Matrix,
    ma: Matrix,
    pairs: Pairs,
    P: Cube,
    diffuse_gains: Cube,
    rank_one: bool,
    whole: bool,
    errors: Matrix,
    logs: Matrix,
) -> tuple[Array, Array]:
    """Filter each column of `data` from a state of zero with the covariance P, which ends as that after the last row.

    For each term, a row of `errors` gets each column's e = v/√f and then the first column's ∂e, and a row of
    `logs` gets log f and its gradient. The first result has Σ e·(the jet of each column's e), and last the jet of
    Σ log f. The second has the columns' last states.
    """
    r, width = ar.shape
    columns = data.shape[1]
    k = width - len(pairs) - 1
    state = np.zeros((columns, r + 1, width))
    sums = np.zeros((columns + 1, width))
    work = np.zeros((5, width))
    v = np.zeros(width)
    e = np.zeros(width)
    excess = np.zeros((r, width))
    gain = np.zeros((r, width))
    w = np.zeros((r + 1, width))
    term = diffuse = 0
    settled = False
    for t in range(len(data)):
        kind = kinds[t]
        settled = settled and kind >= HELD
        size = 1.0
        if not settled:
            _best_gain(P, ma, pairs, work, excess, gain)
            if rank_one and t == 0:
                for i in range(r):
                    _set_sum(v, gain[i], 1.0, ar[i])
                    _add_product(w[i], 1.0, work[_F], v, pairs)
            if rank_one:
                size = _chandrasekhar(P, w, pairs, work, gain, whole)
            else:
                size = _riccati(P, ma, pairs, work, excess, gain)
        if kind < HELD:
            # A missing value is read as 0 with the gain −φ, which cancels it.
            for i in range(r):
                _set_sum(excess[i], gain[i], 1.0, ar[i])
                _set_multiple(gain[i], -1.0, ar[i])
                if kind == DIFFUSE:
                    _set_sum(excess[i], excess[i], -1.0, diffuse_gains[diffuse, i])
                    _set_sum(gain[i], gain[i], 1.0, diffuse_gains[diffuse, i])
            _add_loss(P, excess, pairs, work)
            diffuse += kind == DIFFUSE

        for c in range(columns):
            u = 0.0 if kind == MISSING else data[t, c]
            _set_multiple(v, -1.0, state[c, 0])
            v[0] += u
            for i in range(r):
                _set_sum(state[c, i], state[c, i + 1], u, ar[i])
                _add_product(state[c, i], 1.0, gain[i], v, pairs)
            if kind == TERM:
                _set_multiple(e, 1.0 if settled else 0.0, v)
                if not settled:
                    _add_product(e, 1.0, work[_SCALE], v, pairs)
                errors[term, c] = e[0]
                _set_sum(sums[c], sums[c], errors[term, 0], e)
                for n in range(k if c == 0 else 0):
                    errors[term, columns + n] = e[1 + n]

        if kind == TERM and not settled:
            _set_multiple(logs[term], 1.0, work[_LOG])
            _set_sum(sums[columns], sums[columns], 1.0, work[_LOG])
        term += kind == TERM
        if size < _NEGLIGIBLE and kind >= HELD:
            settled = True
            P.fill(0.0)
            _best_gain(P, ma, pairs, work, excess, gain)
    return sums, state


@kernel
def undo_moving_average(values: Matrix, usable: Mask, lags: IntVector, ma: Vector) -> Array:
    """e_t = z_t − Σθ_j e_{t−j} for each column z, with e = 0 before the start and in the rows that are not usable."""
    errors = np.zeros(values.shape)
    for t in range(len(values)):
        for c in range(values.shape[1] if usable[t] else 0):
            error = values[t, c]
            for j in range(len(lags)):
                if lags[j] <= t:
                    error -= ma[j] * errors[t - lags[j], c]
            errors[t, c] = error
    return errors
