"""What the roots of a fitted model warn of."""

import numpy as np

from inarx._typing import Array
from inarx._warnings import Note
from inarx.models.arma.polynomial import Polynomial
from inarx.models.arma.product import Product

_NEAR_CIRCLE, _NEAR_EACH_OTHER = 0.95, 0.1


def all_inverse_roots(polynomial: Polynomial, params: Array) -> Array:
    """The reciprocals of the roots in z, largest first."""
    roots, spacing = polynomial.inverse_roots(params), polynomial.spacing
    if spacing > 1:
        roots = np.outer(roots ** (1 / spacing), np.exp(2j * np.pi * np.arange(spacing) / spacing)).ravel()
    return roots[np.argsort(-np.abs(roots), kind="stable")]


def root_notes(ar: Product, ma: Product, params: Array, differenced: bool) -> list[Note]:
    ordinary = _notes_on_pair(ar.ordinary, ma.ordinary, params, differenced)
    return ordinary + _notes_on_pair(ar.seasonal, ma.seasonal, params, differenced)


def _notes_on_pair(ar: Polynomial, ma: Polynomial, params: Array, differenced: bool) -> list[Note]:
    notes = []
    if modulus := _near_unit_root(ar, params):
        remedy = "a trend or differencing (diff=)" if ar.name == "ar" else "a seasonal difference (D in seasonal_order)"
        cure = f"Consider {remedy}, and distrust the mean and its standard error."
        notes.append(_unit_root_note(ar, modulus, cure))
    if modulus := _near_unit_root(ma, params):
        cure = "The series may be differenced too often." if differenced else "The model may be too large."
        notes.append(_unit_root_note(ma, modulus, cure))
    if ar.lags and ma.lags:
        distances = np.abs(all_inverse_roots(ar, params)[:, None] - all_inverse_roots(ma, params))
        if distances.min() * max(_stretch(ar), _stretch(ma)) < _NEAR_EACH_OTHER:
            text = (
                f"An AR root and an MA root nearly cancel: their reciprocals are {distances.min():.3f} apart. "
                "The coefficients are then poorly determined, and a smaller order may fit as well."
            )
            notes.append(Note(text))
    return notes


def _unit_root_note(polynomial: Polynomial, modulus: float, cure: str) -> Note:
    return Note(
        f"The {polynomial.label} part is near a unit root: one of its roots has the modulus {modulus:.4f}. {cure}"
    )


def _stretch(polynomial: Polynomial) -> float:
    """The mean distance between lags. Long lags crowd the roots near the circle, however small their coefficients."""
    return polynomial.degree / len(polynomial.lags)


def _near_unit_root(polynomial: Polynomial, params: Array) -> float | None:
    """The modulus of the root that is nearest the unit circle, if it is near."""
    if polynomial.within(params, _NEAR_CIRCLE):
        return None
    root = all_inverse_roots(polynomial, params)[0]
    on_circle = abs(np.polyval(polynomial.dense(params), root / abs(root)))
    near = abs(root) ** _stretch(polynomial) >= _NEAR_CIRCLE or on_circle <= 1 - _NEAR_CIRCLE
    return float(1 / abs(root)) if near else None
