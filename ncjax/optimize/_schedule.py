"""The order of a problem's searches, and which problems need each.

    Searches                                                       Taken by a problem
    1. Each stage, roughly, then a release from the best.          always
    2. Each stage again, in full.                                  that is doubtful or unsolved
    3. Each restart, once for each stage and once in full.         that is doubtful
    4. A release from the best of those.                           for which that is a new point
    5. Each last resort.                                           that is unsolved or small
    6. A release from the best of those.                           that took them

A stage is a search that holds some entries at their starts. A release starts from the lead, which
is the best point of the stages before it, and frees the entries, except those that all of those
stages hold. A single stage holds nothing and needs no release. A last resort is a stage that seldom
gives the answer.

A problem is unsolved until it has a minimum with nothing held. It is doubtful if
`Problem.may_have_several_minima` or `Problem.is_doubtful` says so, and small if its objective has
few terms.
"""

import enum
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import Array


class Stage(NamedTuple):
    """A start for each series, and the entries that the search from it holds fixed.

    Attributes:
        start: The starting values, (series, entries).
        held: A mask of the entries that stay at their starts during this stage, (entries,).
        is_last_resort: Whether a problem with many terms tries this stage only if the other stages
            leave it unsolved.
    """

    start: Array
    held: np.ndarray
    is_last_resort: bool = False


class Need(enum.IntEnum):
    """The condition under which a problem takes a search of the schedule."""

    ALWAYS = 0
    DOUBTFUL_OR_UNSOLVED = 1
    DOUBTFUL = 2
    NEW_LEAD = 3
    UNSOLVED_OR_SMALL = 4


class Attempt(NamedTuple):
    """One search of the schedule. In a stacked table, each field has a row for each search.

    Attributes:
        need: The `Need` that says which problems take the search.
        held: A mask of the entries that stay at their starts, (entries,).
        stage: The index of the stage that gives the start, or −1 for a release, which starts from
            the lead: the best point of the earlier stages.
        restart: The index of the restart that replaces the stage's start, or −1 for none.
        is_rough: Whether the search only helps to choose the lead, so that it may stop early.
        is_opening: Whether the lead from earlier searches is discarded first.
    """

    need: int | Array
    held: np.ndarray | Array
    stage: int | Array = -1
    restart: int | Array = -1
    is_rough: bool | Array = False
    is_opening: bool | Array = False


def schedule_of(stages: Sequence[Stage], restarts: int) -> list[Attempt]:
    """The ordered list of every search that some problem may need, one `Attempt` for each.

    An `Attempt` says which problems need the search, where it starts, and what it holds fixed.
    `stages` are the starting points, each with the parameters that its search holds fixed.
    `restarts` is the number of further starting points that a problem offers.
    """
    main = {i: stage.held for i, stage in enumerate(stages) if not stage.is_last_resort}
    last = {i: stage.held for i, stage in enumerate(stages) if stage.is_last_resort}
    nothing = np.zeros_like(stages[0].held)
    if len(main) == 1:
        again = [Attempt(Need.DOUBTFUL, nothing, 0, restart) for restart in range(restarts)]
        return [Attempt(Need.ALWAYS, nothing, 0), *again]
    schedule = [Attempt(Need.ALWAYS, held, i, is_rough=True) for i, held in main.items()]
    schedule += [Attempt(Need.ALWAYS, nothing)]
    schedule += [Attempt(Need.DOUBTFUL_OR_UNSOLVED, held, i) for i, held in main.items()]
    holds = [*main.items(), (0, nothing)]
    schedule += [Attempt(Need.DOUBTFUL, held, i, r) for r in range(restarts) for i, held in holds]
    schedule += [Attempt(Need.NEW_LEAD, nothing)]
    if last:
        schedule += [
            Attempt(Need.UNSOLVED_OR_SMALL, held, i, is_opening=i == min(last))
            for i, held in last.items()
        ]
        schedule += [Attempt(Need.NEW_LEAD, np.all(list(last.values()), axis=0))]
    return schedule
