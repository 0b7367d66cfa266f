"""Passes over a hidden Markov chain. The density of period t in state j is density[kind[t], j]."""

import numpy as np

from inarx._typing import Array
from inarx.kernels.compile import kernel
from inarx.kernels.signatures import Cube, IntVector, Matrix, Vector


@kernel
def forward(kind: IntVector, density: Matrix, matrix: Matrix, start: Vector) -> tuple[Array, Array]:
    """The state's law before each period is seen, and each period's density given those before it.

    A period that is impossible in every state leaves the law as it was.
    """
    states = len(start)
    predicted = np.zeros((len(kind) + 1, states))
    totals = np.zeros(len(kind))
    for j in range(states):
        predicted[0, j] = start[j]
    for t in range(len(kind)):
        total = 0.0
        for i in range(states):
            total += predicted[t, i] * density[kind[t], i]
        totals[t] = total
        for i in range(states):
            filtered = predicted[t, i] * density[kind[t], i] / total if total else predicted[t, i]
            for j in range(states):
                predicted[t + 1, j] += filtered * matrix[i, j]
    return predicted[:-1], totals


@kernel
def backward(kind: IntVector, density: Matrix, matrix: Matrix, totals: Vector) -> Array:
    """The density of the periods after t given its state, over their density given the periods up to t."""
    states = len(matrix)
    later = np.zeros((len(kind), states))
    later[-1] = 1.0
    for t in range(len(kind) - 1, 0, -1):
        for j in range(states):
            ahead = density[kind[t], j] / totals[t] * later[t, j]
            for i in range(states):
                later[t - 1, i] += matrix[i, j] * ahead
    return later


@kernel
def differentiate(
    kind: IntVector,
    jets: Cube,
    matrix: Matrix,
    start_slopes: Matrix,
    predicted: Matrix,
    totals: Vector,
    later: Matrix,
    values: Vector,
) -> tuple[Array, Array, Array, Array]:
    """Each period's score; the terms of L″/L that pair a factor of L with an earlier one; and ∂log L/∂density.

    Last come the slopes of Σ_j values[j]·P(state j at t, and the periods before t), over those periods' density.

    jets[j, kind] starts with the density and its slopes in state j's own parameter and two shared ones.
    The parameters are the states' own, the shared, and then the matrix by rows without its last column.
    """
    states, size = start_slopes.shape
    scores = np.zeros((len(kind), size))
    expected = np.zeros((len(kind), size))
    pairs = np.zeros((size, size))
    weights = np.zeros(jets.shape[:2])
    # The slopes of the unnormalised forward probabilities, before and after a period's density.
    before = start_slopes.copy()
    after = np.zeros((states, size))
    so_far = np.zeros(size)
    last = states - 1
    for t in range(len(kind)):
        now = kind[t]
        by_total = 1.0 / totals[t]
        for j in range(states):
            share = jets[j, now, 0] * by_total
            own = jets[j, now, 1]
            first = jets[j, now, 2]
            second = jets[j, now, 3]
            prior = predicted[t, j] * by_total
            weight = later[t, j] * by_total
            weights[j, now] += predicted[t, j] * weight
            for k in range(size):
                slope = before[j, k]
                pairs[j, k] += weight * own * slope
                pairs[states, k] += weight * first * slope
                pairs[states + 1, k] += weight * second * slope
                after[j, k] = share * slope
                expected[t, k] += values[j] * slope
            after[j, j] += prior * own
            after[j, states] += prior * first
            after[j, states + 1] += prior * second
        for k in range(size):
            total = 0.0
            for j in range(states):
                total += after[j, k]
                before[j, k] = 0.0
            scores[t, k] = total - so_far[k]
            so_far[k] = total
        if t + 1 == len(kind):
            break
        ahead = kind[t + 1]
        for i in range(states):
            filtered = predicted[t, i] * jets[i, now, 0] * by_total
            for j in range(last):
                place = states + 2 + i * last + j
                gain = (jets[j, ahead, 0] * later[t + 1, j] - jets[last, ahead, 0] * later[t + 1, last]) / totals[t + 1]
                for k in range(size):
                    pairs[place, k] += gain * after[i, k]
                    before[j, k] += matrix[i, j] * after[i, k]
                before[j, place] += filtered
                before[last, place] -= filtered
            for k in range(size):
                before[last, k] += matrix[i, last] * after[i, k]
    return scores, pairs, weights, expected


@kernel
def most_likely_states(kind: IntVector, log_density: Matrix, log_matrix: Matrix, log_start: Vector) -> Array:
    """Viterbi's path."""
    best = log_start + log_density[kind[0]]
    came_from = np.zeros((len(kind), len(best)), np.int64)
    for t in range(1, len(kind)):
        before = best.copy()
        for j in range(len(best)):
            heights = before + log_matrix[:, j]
            came_from[t, j] = heights.argmax()
            best[j] = heights.max() + log_density[kind[t], j]
    path = np.full(len(kind), best.argmax())
    for t in range(len(kind) - 1, 0, -1):
        path[t - 1] = came_from[t, path[t]]
    return path


@kernel
def walk(cumulative: Matrix, start: IntVector, uniforms: Matrix) -> Array:
    """The states that follow `start`, steps by paths, given the running sums of all but each row's last chance."""
    states = np.zeros(uniforms.shape, np.int64)
    for t in range(len(states)):
        for path in range(len(start)):
            row = states[t - 1, path] if t else start[path]
            states[t, path] = np.searchsorted(cumulative[row], uniforms[t, path], "right")
    return states
