"""The names of a model's entries: `beta`, `coef[size]` or `scale_tril[1,0]`."""

from typing import NamedTuple

from ncjax.inputs._containers import Names
from ncjax.models._model import BaseModel
from ncjax.models._parameters import Entry, Kind, Parameter


class EntryNames(NamedTuple):
    """Converts between a model's entries and their names, using the labels in a call's data.

    Attributes:
        model: The model whose entries are named.
        covariates: The column labels of the covariates, or None.
        scale_covariates: The column labels of the scale's covariates, or None.
        components: The labels of a multivariate series' columns, or None.
    """

    model: BaseModel
    covariates: Names | None
    scale_covariates: Names | None
    components: Names | None

    def along(self, parameter: Parameter) -> Names | None:
        """The data's column labels that name the elements of an array `parameter`, or None.

        A vector of slopes takes its covariates' labels. Any other parameter takes the labels of a
        multivariate series' columns.
        """
        by_kind = {Kind.SLOPE: self.covariates, Kind.SCALE_SLOPE: self.scale_covariates}
        return by_kind.get(parameter.kind, self.components)

    def label(self, entry: Entry, by_position: bool = False) -> str:
        """The display name, such as `beta` or `coef[size]`, of a (parameter name, index) pair.

        The index is shown in numbers if `by_position`, or if the data give it no labels.
        """
        name, index = entry
        if not index:
            return name
        labels = None if by_position else self.along(self.model.layout.find(name))
        return f"{name}[{','.join(str(labels[i] if labels else i) for i in index)}]"

    def find(self, label: object, argument: str) -> Entry:
        """Parse a name such as `coef[size]` to (parameter name, index).

        A whole parameter's index is `()`. An unknown `label`, or an element of a parameter that can
        only be set whole, raises a ValueError, which names `argument` as the label's source.
        """
        layout = self.model.layout
        if label in layout.names:
            return str(label), ()
        entries = layout.entries
        known = {self.label(entry, by_position=True): entry for entry in entries}
        known |= {self.label(entry): entry for entry in entries}
        if not isinstance(label, str) or label not in known:
            singles = [self.label(e) for e in entries if e[1] and layout.find(e[0]).boundable]
            raise ValueError(
                f"{argument} names {label!r}, but the parameters of {self.model.name!r} are "
                f"{', '.join([*layout.names, *singles])}"
            )
        if not layout.find(name := known[label][0]).boundable:
            raise ValueError(f"{argument} names {label!r}, but {name} can only be set as a whole")
        return known[label]
