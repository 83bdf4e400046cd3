"""What a target says of itself, and what it makes of a schedule."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from jax import Array, ShapeDtypeStruct

from .graph import Node
from .schedule import Schedule


class Port(NamedTuple):
    """An argument or a result that is not empty: its buffer, and how many entries it has."""

    node: Node
    size: int


class Code(Protocol):
    def __call__(self, arrays: Sequence[Array], results: Sequence[ShapeDtypeStruct]) -> list[Array]:
        """There is one of each for each port. It has a row for each call, or one for them all."""
        ...

    def keep_for_good(self) -> None:
        """For calls in a program that may outlive this object. XLA does not tell when one goes."""


class Renderer(Protocol):
    """It is hashable, and equal to another that would make the same code."""

    @property
    def lanes(self) -> int:
        """How many calls run in step, with their numbers side by side in each cell."""
        ...

    @property
    def chunk(self) -> int:
        """How many cells of a buffer one instruction takes."""
        ...

    @property
    def longest_block(self) -> float:
        """How many steps of a sweep may stay together in registers."""
        ...

    @property
    def machine(self) -> tuple:
        """All that its binaries depend on, beside the schedule, as plain data."""
        ...

    def build(
        self, schedule: Schedule, arguments: Sequence[Port], results: Sequence[Port]
    ) -> tuple:
        """A binary, which is plain data. It may raise `Unsuited`."""
        ...

    def load(
        self,
        binary: tuple,
        arguments: Sequence[ShapeDtypeStruct],
        results: Sequence[ShapeDtypeStruct],
        /,
    ) -> Code:
        """The shapes are those of one call, as a row. It may raise `Unsuited`."""
        ...
