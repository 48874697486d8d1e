"""The names of a model's entries: `beta`, `coef[size]` or `scale_tril[1,0]`."""

from typing import NamedTuple

from ncjax.inputs._containers import Names
from ncjax.models._model import BaseModel
from ncjax.models._parameters import Entry, Kind, Parameter


class EntryNames(NamedTuple):
    """What a call's data say about the axes of a model's parameters.

    Attributes:
        model: The model.
        covariates: The labels of their columns, or None.
        scale_covariates: Likewise.
        components: The labels of a multivariate series' columns, or None.
    """

    model: BaseModel
    covariates: Names | None
    scale_covariates: Names | None
    components: Names | None

    def along(self, parameter: Parameter) -> Names | None:
        """The labels of each of the parameter's own axes."""
        by_kind = {Kind.SLOPE: self.covariates, Kind.SCALE_SLOPE: self.scale_covariates}
        return by_kind.get(parameter.kind, self.components)

    def label(self, entry: Entry, by_position: bool = False) -> str:
        """The entry's name in `parameter_names`."""
        name, index = entry
        if not index:
            return name
        labels = None if by_position else self.along(self.model.layout.find(name))
        return f"{name}[{','.join(str(labels[i] if labels else i) for i in index)}]"

    def find(self, label: object, argument: str) -> Entry:
        """The entry of this name, or `(label, ())` for a whole parameter; or else a ValueError."""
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
