"""Picking from the results that hold only arrays, as from a `FitResult`."""

import abc
import dataclasses
from collections.abc import Iterator
from typing import Any, ClassVar, Self

from ncjax.fitting._batch import BatchLabels
from ncjax.runtime._trees import STATIC


class BySeries(abc.ABC):
    """A dataclass with static `series_names` and `_ends`, whose arrays have the batch in front."""

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field]]

    @abc.abstractmethod
    def _batch(self) -> BatchLabels:
        """The batch's shape and labels."""

    def __getitem__(self, key: Any) -> Self:
        """The part that a label or an index picks, as for a `FitResult`."""
        chosen = self._batch().pick(key)
        fields = {
            field.name: chosen.of(getattr(self, field.name))
            for field in dataclasses.fields(self)
            if field.metadata != STATIC
        }
        fields |= {"series_names": chosen.names, "_ends": chosen.ends}
        return dataclasses.replace(self, **fields)

    def __iter__(self) -> Iterator[Self]:
        return (self[index] for index in self._batch().first_axis())

    def __contains__(self, label: object) -> bool:
        return self._batch().has(label)
