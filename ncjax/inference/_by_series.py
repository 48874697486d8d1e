"""Indexing by label or position, for results whose fields are arrays over a batch of series."""

import abc
import dataclasses
from collections.abc import Iterator
from typing import Any, ClassVar, Self

from ncjax.fitting._batch import BatchLabels
from ncjax.runtime._trees import STATIC


class BySeries(abc.ABC):
    """A base class that lets a result be indexed by label or position, as a `FitResult` is.

    A subclass is a dataclass with the static fields `series_names` and `_ends`, whose arrays have
    the batch's shape in front.
    """

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field]]

    @abc.abstractmethod
    def _batch(self) -> BatchLabels:
        """The batch's shape and labels."""

    def __getitem__(self, key: Any) -> Self:
        """Select series or windows from the batch by label or by position.

        Args:
            key: A label, a list of labels, or any NumPy index of the batch's axes.

        Returns:
            A result of the same class, with the batch shape that the index leaves.

        Raises:
            KeyError: If a label matches no series or window, or more than one.
            IndexError: If a position is out of range.
            TypeError: If a slice mixes labels and positions.
        """
        chosen = self._batch().pick(key)
        fields = {
            field.name: chosen.of(getattr(self, field.name))
            for field in dataclasses.fields(self)
            if field.metadata != STATIC
        }
        fields |= {"series_names": chosen.names, "_ends": chosen.ends}
        return dataclasses.replace(self, **fields)

    def __iter__(self) -> Iterator[Self]:
        """Iterate along the batch's first axis. The result of one series raises a TypeError."""
        return (self[index] for index in self._batch().first_axis())

    def __contains__(self, label: object) -> bool:
        """Whether a series in the batch is named `label`."""
        return self._batch().has(label)
