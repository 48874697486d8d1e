"""The names that a fit gives to a law's series and components.

The names are an attribute outside the pytree, so that new names compile nothing. A law that JAX
rebuilds has none, and takes its arguments by position.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ncjax.distributions._leaves import Law, assembled
from ncjax.inputs._containers import DataLike, Names, columns_of_frame, is_pandas, is_xarray
from ncjax.runtime._trees import is_traced

if TYPE_CHECKING:
    from ncjax.distributions._batch import Batch


class LawNames(NamedTuple):
    """A fitted law's names.

    Attributes:
        series: The names along the batch's first axis, or None.
        components: The names of a multivariate law's components, or None.
    """

    series: Names | None = None
    components: Names | None = None


def names_of(law: "Batch") -> LawNames:
    """The law's labels, as (series, components); each is None unless a fit supplied it."""
    return LawNames(*vars(law).get("_names", ()))


def with_names(law: Law, **names: Names | None) -> Law:
    """The law with new labels for its `series` or `components`; the original is not changed.

    The labels are stored as a plain tuple, so that pickles name no private class.
    """
    if (new := names_of(law)._replace(**names)) == names_of(law):
        return law
    return assembled(type(law), **vars(law) | {"_names": tuple(new)})


def names_at(law: "Batch", index: Any) -> LawNames:
    """The labels of `law[index]`, as the pair (series, components).

    The components keep theirs. The series' labels are None unless `index` is concrete and leaves
    distinct series along the first axis.
    """
    series, components = names_of(law)
    if series is not None and not is_traced(index):
        places = np.indices(law.batch_shape)[0][index]
        rows = places.reshape(len(places), -1) if places.ndim and places.size else None
        if rows is not None and np.all(rows == rows[:, :1]) and len(set(rows[:, 0])) == len(rows):
            return LawNames(tuple(series[place] for place in rows[:, 0]), components)
    return LawNames(None, components)


def _last_labels(value: DataLike) -> Names:
    """The labels along the last axis of a data frame or labelled array, or () if it has none."""
    if is_pandas(value):
        return tuple(value.axes[-1])
    if is_xarray(value):
        return tuple(value.indexes.get(value.dims[-1], ())) if value.ndim else ()
    return (frame.names or ()) if (frame := columns_of_frame(value)) else ()


def check_same_order(law: "Batch", argument: str, value: DataLike) -> None:
    """Raise a ValueError if `value`'s last axis lists a fitted law's labels in a different order.

    The law's labels are those of its components if it is multivariate, and otherwise those of its
    series. Nothing is checked unless both have labels, in equal numbers. `argument` is the name of
    `value` in the message.
    """
    series, components = names_of(law)
    if (names := components if law.event_shape else series) is None:
        return
    if len(labels := _last_labels(value)) != len(names):
        return
    known = set(names)
    for label, name in zip(labels, names, strict=True):
        if label != name and label in known:
            raise ValueError(
                f"{argument} has {label!r} where the fit had {name!r}: put it in the fitted order, "
                "or pass a plain array to go by position"
            )
