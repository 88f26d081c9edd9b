"""The approximate phone accuracy of minimum phone error (MPE) training.

Let e(q, z) be the share of the frames of a reference phone z that a hypothesised arc q covers.
Povey's accuracy of a phone q is

    A(q) = max_z  2 e(q, z) - 1   if z is the same phone as q,
                    e(q, z) - 1   if it is another,

and silence and blanks have none. The arcs of a path cover every frame once. So against a reference
r of n_r phones, the path's errors, n_r - Σ_q A(q), are the sum over its arcs of

    E(q, r) = Σ_{z in r} e(q, z) - A(q).

With several pronunciations of the reference, each arc takes the r that gives it the fewest errors.
Every pronunciation is then free of errors, whatever its length.

    A  arcs of one lattice, split by phone        Z  those of them that are the reference's
"""

import numpy as np

from icefall_ts.decode.sweep import AcyclicGraph
from icefall_ts.losses.context_arcs import END, START, ContextArcs

NO_PHONE = 0


def word_phones(arcs: ContextArcs, in_word: np.ndarray) -> np.ndarray:
    """[A]: the token of each arc, or NO_PHONE for blanks and where it is not `in_word` [A]."""
    is_phone = in_word & (np.diff(arcs.offsets) > 0)
    phones = np.full(len(is_phone), NO_PHONE)
    _, centre, _ = arcs.contexts.T
    phones[is_phone] = centre[arcs.offsets[:-1][is_phone]]
    return phones


def phone_accuracy(arcs: ContextArcs, phones: np.ndarray, in_reference: np.ndarray) -> np.ndarray:
    """[A]: A(q), against the one path whose arcs are true in `in_reference` [A]."""
    q = np.flatnonzero(phones != NO_PHONE)
    z = q[in_reference[q]]
    e = _share_covered(arcs, q[:, None], z)
    is_same = phones[q, None] == phones[z]
    accuracy = np.zeros(len(phones))
    accuracy[q] = np.where(is_same, 2 * e - 1, e - 1).max(axis=1, initial=-1)
    return accuracy


def fewest_phone_errors(
    arcs: ContextArcs, phones: np.ndarray, in_reference: np.ndarray
) -> np.ndarray:
    """[A]: min_r E(q, r), over the paths r of the arcs that are true in `in_reference` [A].

    The least Σ e(q, z) of the paths through each z comes from one forward and one backward pass,
    so the pronunciations are never listed.
    """
    z = np.flatnonzero(in_reference)
    errors = np.zeros(len(phones))
    if not len(z):
        return errors
    states, numbers = np.unique([[START, *arcs.src[z]], [END, *arcs.dst[z]]], return_inverse=True)
    src, dst = numbers.reshape(2, -1)[:, 1:]
    references = AcyclicGraph(src, dst, len(states), starts=START, ends=END)
    is_phone = phones[z] != NO_PHONE

    # Arcs with the same frames cover the same.
    span = arcs.first * (arcs.end.max() + 1) + arcs.end
    order = np.argsort(span, kind="stable")
    for q in np.split(order, np.flatnonzero(np.diff(span[order])) + 1):
        e = np.zeros(len(z))
        e[is_phone] = _share_covered(arcs, q[0], z[is_phone])
        least_covered = -references.through(-e, best=True)  # [Z]
        accuracy = np.where(phones[q, None] == phones[z], 2 * e - 1, e - 1)
        accuracy[phones[q] == NO_PHONE] = 0.0
        errors[q] = (least_covered - accuracy).min(axis=1)
    return errors


def _share_covered(arcs: ContextArcs, q: np.ndarray, z: np.ndarray) -> np.ndarray:
    """e(q, z), for arc numbers that broadcast together."""
    overlap = np.minimum(arcs.end[q], arcs.end[z]) - np.maximum(arcs.first[q], arcs.first[z])
    return np.maximum(overlap, 0) / (arcs.end[z] - arcs.first[z])
