"""The Markov chain of the environment."""

import numpy as np
from scipy.linalg import lapack

from inarx._typing import Array
from inarx.kernels.markov import walk


def complete(free: Array, states: int) -> Array:
    """The transition matrix, from its rows without their last entries."""
    matrix = np.empty((states, states))
    matrix[:, :-1] = free.reshape(states, states - 1)
    matrix[:, -1] = np.maximum(1 - matrix[:, :-1].sum(axis=1), 0.0)
    return matrix


def count_moves(codes: Array, states: int) -> Array:
    """How often each state is followed by each. NaN is a period without a label."""
    moves = codes[:-1] * states + codes[1:]
    return np.bincount(moves[~np.isnan(moves)].astype(np.int64), minlength=states**2).reshape(states, states)


def _fundamental(matrix: Array) -> Array:
    """F = (I − P + 11′)⁻¹, whose columns add up to the stationary law. It is NaN if there are several such laws."""
    identity = np.eye(len(matrix))
    _, _, inverse, singular = lapack.dgesv(identity - matrix + 1.0, identity)
    return inverse if not singular and np.abs(inverse).max() < 1e13 else np.full_like(matrix, np.nan)


def stationary_law(matrix: Array) -> Array:
    law = np.maximum(_fundamental(matrix).sum(axis=0), 0.0)
    if np.isnan(law).any():
        raise ValueError(
            "The environment's chain falls into groups of states that never reach one another, so it has no single "
            "stationary law. Give some move between them a positive probability."
        )
    return law / law.sum()


def expand_stationary_law(matrix: Array) -> tuple[Array, Array, Array]:
    """The law q and its first and second derivatives in the free entries, which come first. dq = q·dP·F."""
    fundamental = _fundamental(matrix)
    states = len(matrix)
    law = np.maximum(fundamental.sum(axis=0), 0.0)
    rows, columns = np.divmod(np.arange(states * (states - 1)), max(states - 1, 1))
    shifts = fundamental[columns] - fundamental[-1]
    slopes = law[rows, None] * shifts
    half = slopes[:, rows, None] * shifts
    return law, slopes, half + half.transpose(1, 0, 2)


def draw_states(matrix: Array, law: Array, steps: int, repetitions: int, rng: np.random.Generator) -> Array:
    """The states, steps by repetitions, that follow one drawn from `law`."""
    start = rng.choice(len(law), repetitions, p=law / law.sum())
    return walk(matrix.cumsum(axis=1), start, rng.random((steps, repetitions)))


def draw_stationary(matrix: Array, steps: int, rng: np.random.Generator) -> Array:
    """One path of the stationary chain."""
    return draw_states(matrix, stationary_law(matrix), steps, 1, rng)[:, 0]
