"""The order of a problem's searches, and who needs each.

    Searches                                                       Taken by a problem
    1. Each stage, roughly, then a release from the best.          always
    2. Each stage again, in full.                                  that is doubtful or unsolved
    3. Each restart, once for each stage and once in full.         that is doubtful
    4. A release from the best of those.                           for which that is a new point
    5. Each last resort.                                           that is unsolved or small
    6. A release from the best of those.                           that took them

A stage holds some entries. A release frees them, bar those that all of its stages hold. A single
stage holds nothing and needs no release. A last resort is a stage that seldom gives the answer.

A problem is unsolved until it has a minimum with nothing held. It is doubtful if it says that it
may have several minima, and small if its objective has few terms.
"""

import enum
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import Array


class Stage(NamedTuple):
    """A start for each series.

    Attributes:
        start: (series, entries).
        held: The entries that stay at their starts during this stage, (entries,).
        is_last_resort: Whether a large problem tries it only if the others leave it unsolved.
    """

    start: Array
    held: np.ndarray
    is_last_resort: bool = False


class Need(enum.IntEnum):
    """Which problems take a turn: the right column of the table above."""

    ALWAYS = 0
    DOUBTFUL_OR_UNSOLVED = 1
    DOUBTFUL = 2
    NEW_LEAD = 3
    UNSOLVED_OR_SMALL = 4


class Turn(NamedTuple):
    """One search. Stacked, each field has an entry for each turn.

    Attributes:
        need: A `Need`.
        held: (entries,).
        stage: The stage whose start it takes, or −1 for a release, which takes the lead.
        restart: The restart that replaces that start, or −1.
        is_rough: Whether it only helps to choose the lead, so that it may stop early.
        is_opening: Whether earlier turns' lead is forgotten first.
    """

    need: int | Array
    held: np.ndarray | Array
    stage: int | Array = -1
    restart: int | Array = -1
    is_rough: bool | Array = False
    is_opening: bool | Array = False


def turns_of(stages: Sequence[Stage], restarts: int) -> list[Turn]:
    """Every turn that some problem may need, in order."""
    main = {i: stage.held for i, stage in enumerate(stages) if not stage.is_last_resort}
    last = {i: stage.held for i, stage in enumerate(stages) if stage.is_last_resort}
    nothing = np.zeros_like(stages[0].held)
    if len(main) == 1:
        again = [Turn(Need.DOUBTFUL, nothing, 0, restart) for restart in range(restarts)]
        return [Turn(Need.ALWAYS, nothing, 0), *again]
    turns = [Turn(Need.ALWAYS, held, i, is_rough=True) for i, held in main.items()]
    turns += [Turn(Need.ALWAYS, nothing)]
    turns += [Turn(Need.DOUBTFUL_OR_UNSOLVED, held, i) for i, held in main.items()]
    holds = [*main.items(), (0, nothing)]
    turns += [Turn(Need.DOUBTFUL, held, i, r) for r in range(restarts) for i, held in holds]
    turns += [Turn(Need.NEW_LEAD, nothing)]
    if last:
        turns += [
            Turn(Need.UNSOLVED_OR_SMALL, held, i, is_opening=i == min(last))
            for i, held in last.items()
        ]
        turns += [Turn(Need.NEW_LEAD, np.all(list(last.values()), axis=0))]
    return turns
