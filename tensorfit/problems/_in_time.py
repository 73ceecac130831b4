"""Sources and boundary data that depend on time, as sums of terms f(t) g(x)."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

from .. import _checks
from .._checks import Array
from ..evolution._coefficients import Function
from ..formats._functions import needs_two_arguments

# A function of time, or None for a constant; and how often it has come before in the same list.
Key = tuple[Function | None, int]


def _is_pair(item: Any) -> bool:
    return isinstance(item, tuple | list) and len(item) == 2 and callable(item[0])


def _terms(given: Any, name: str) -> dict[Key, Any]:
    """The terms of a coefficient, a pair (f, coefficient), or a list of those."""
    if isinstance(given, list) and any(_is_pair(i) or isinstance(i, tuple) for i in given):
        items = given
    else:
        items = [] if given is None else [given]
    terms: dict[Key, Any] = {}
    seen: Counter[Function | None] = Counter()
    for item in items:
        if isinstance(item, tuple) and len(item) == 2 and _checks.is_scalar(item[0]):
            raise TypeError(
                f"A pair in {name} has a number where a function of time belongs. Multiply the "
                "number into the second item, and give that alone."
            )
        function, coefficient = item if _is_pair(item) else (None, item)
        if needs_two_arguments(coefficient):
            raise TypeError(
                f"{name} is a function of two arguments, but must take the points alone: an array "
                "p in which coordinate k is p[:, k]. Give data that depend on time as a pair "
                "(f, g) for f(t) g(x), or as a list of such pairs."
            )
        terms[function, seen[function]] = coefficient
        seen[function] += 1
    return terms


def _zero(points: Array) -> Array:
    """Dirichlet data that vanish. Unlike the number 0, they keep their claim to the edges."""
    return 0 * points[:, 0]


def _each(data: Mapping[str, Any], change: Callable[[Any, str], Any]) -> dict[str, Any]:
    """The data with `change(coefficient, name)` for each source, value and flux."""

    def on_face(given: Any, name: str) -> Any:
        if name != "robin":
            return change(given, name)
        # What is no pair (alpha, g) is refused later.
        is_pair = isinstance(given, tuple | list) and len(given) == 2
        return (given[0], change(given[1], "g of robin")) if is_pair else given

    return {
        name: {face: on_face(own, name) for face, own in given.items()}
        if isinstance(given, Mapping)
        else on_face(given, name)
        for name, given in data.items()
    }


def separated(**data: Any) -> list[tuple[Function | None, dict[str, Any]]]:
    """For each function of time, the arguments of ``system`` that it multiplies.

    The constant part comes first, whether it is zero or not.
    """
    keys: dict[Key, None] = {(None, 0): None}
    _each(data, lambda given, name: keys.update(dict.fromkeys(_terms(given, name))))

    def part(key: Key) -> dict[str, Any]:
        def own(given: Any, name: str) -> Any:
            terms = _terms(given, name)
            is_set = any(not (_checks.is_scalar(g) and g == 0) for g in terms.values())
            return terms.get(key, _zero if name == "dirichlet" and is_set else 0)

        return _each(data, own)

    return [(key[0], part(key)) for key in keys]


def value_at(function: Function | None, t: float) -> complex:
    """f(t), checked."""
    return 1.0 if function is None else _checks.number(function(t), f"a coefficient at t = {t:g}")
