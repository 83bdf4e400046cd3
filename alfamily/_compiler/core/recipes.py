"""NumPy functions that say how they were made, so that another process can make them again."""

import operator
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, ParamSpec

Parameters = ParamSpec("Parameters")
Row = tuple[str, tuple, tuple[int, ...]]
"""A maker's name, its plain parameters, and the earlier rows whose functions come after them."""

_MAKERS: dict[str, Callable[..., Callable]] = {}


class Recipe:
    """Calling it calls the function. Any recipes among the parameters come last."""

    def __init__(self, maker: str, *parameters: object) -> None:
        self.maker, self.parameters = maker, parameters

    @cached_property
    def function(self) -> Callable:
        given = (a.function if isinstance(a, Recipe) else a for a in self.parameters)
        return _MAKERS[self.maker](*given)

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)


def recipe(maker: Callable[Parameters, Any]) -> Callable[Parameters, Recipe]:
    """Decorates a function that makes a function, so that it gives the recipe."""
    _MAKERS[name := f"{maker.__module__}.{maker.__name__}"] = maker
    return partial(Recipe, name)  # pyright: ignore[reportReturnType]


def tabulated(recipes: Sequence[Recipe]) -> tuple[tuple[Row, ...], tuple[int, ...]]:
    """A row for each and for all that it uses, and the places of their own."""
    rows: list[Row] = []
    places: dict[Recipe, int] = {}

    def place_of(one: Recipe) -> int:
        if one not in places:
            used = tuple(place_of(a) for a in one.parameters if isinstance(a, Recipe))
            places[one] = len(rows)
            rows.append((one.maker, one.parameters[: len(one.parameters) - len(used)], used))
        return places[one]

    own = tuple(map(place_of, recipes))
    return tuple(rows), own


def made_from(rows: Sequence[Row], places: Sequence[int]) -> list[Callable]:
    functions: list[Callable] = []
    for maker, parameters, used in rows:
        functions.append(_MAKERS[maker](*parameters, *(functions[k] for k in used)))
    return [functions[k] for k in places]


@recipe
def indexing(index: object) -> Callable:
    return operator.itemgetter(index)


@recipe
def method(name: str, *arguments: object) -> Callable:
    return operator.methodcaller(name, *arguments)
