"""The eager fit on a CPU: one program for any number of series, of any lengths.

The program reads buffers of shape (lanes, capacity). A chunk is one series in each lane, and the
lanes step together. The chunks lie end to end along the second axis, each padded with NaN to a
whole number of tiles. How many chunks there are, and how many tiles each has, are arguments.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from ncjax.fitting._job import Block, Job
from ncjax.fitting.running._size_class import SizeClass
from ncjax.inputs._numbers import compact_broadcast_rows
from ncjax.models._model import BaseModel
from ncjax.models._observations import Data, Observations
from ncjax.models._parameters import Constraints
from ncjax.models._solve import Method, fit_batch
from ncjax.models._units import Estimate
from ncjax.optimize._minimise import SearchSettings
from ncjax.optimize._newton import newton
from ncjax.runtime._tiles import ByColumn, Window, stack_results
from ncjax.runtime.eager._buffers import borrow_input, give_back
from ncjax.runtime.eager._programs import Optimisation, Program, cached_build, start_building

# One program takes every series up to this length. A longer series gets the first larger capacity
# that holds it, each this many times the last.
FIRST_CAPACITY, GROWTH = 32_768, 8
# More lanes spread a step's fixed cost, but a fit of one series still pays for all of them. So one
# number from each lane fills this many bytes: 8 lanes in float64, and 16 in float32.
LANE_BYTES = 64
# Observations with more numbers than this get fewer lanes in proportion.
FEW_NUMBERS = 2
# A tile's observations in each lane. Fewer would spare a short series little, and slow a long one.
TILE = 512
# A long series has one lane, and wider tiles.
LONG_TILE = 8192
# Series that are not padded have lanes for about this many values, and at most this many lanes.
CHUNK_VALUES, MOST_LANES = 2048, 32
# The results of a call have room for about this many numbers.
RESULT_NUMBERS = 2**15
# A block of a ragged list ends where the series have shrunk to this share of its first.
LEAST_FILL = 0.7
# In a job of more chunks than this, the series that need restarts are deferred.
FEWEST_DEFERRING = 2


class _Geometry(NamedTuple):
    """The sizes for which a program is compiled.

    Attributes:
        lanes: The number of series in a chunk.
        width: The number of a tile's observations in each lane.
        capacity: The number of observations that a lane can hold.
        most_chunks: The most chunks that one call can return results for.
    """

    lanes: int
    width: int
    capacity: int
    most_chunks: int

    @classmethod
    def for_length(
        cls, model: BaseModel, event_shapes: Data, dtype: np.dtype, length: int
    ) -> "_Geometry":
        """The buffer and loop sizes at which to compile `model`'s fit for this series length."""
        entries = sum(parameter.size for parameter in model.layout)
        if model.takes_whole_series and not model.fits_series_singly:
            # The program suits one length anyway, so a tile is a series.
            width = max(length, 1)
            lanes = min(max(CHUNK_VALUES // width, 1), MOST_LANES)
            chunks = max(min(RESULT_NUMBERS // (lanes * entries**2), FIRST_CAPACITY // width), 1)
            return cls(lanes=lanes, width=width, capacity=chunks * width, most_chunks=chunks)
        capacity = FIRST_CAPACITY
        while capacity < length:
            capacity *= GROWTH
        if capacity > FIRST_CAPACITY:
            return cls(lanes=1, width=LONG_TILE, capacity=capacity, most_chunks=1)
        numbers = math.prod(event_shapes.values) + math.prod(event_shapes.covariates or (0,))
        lanes = max(LANE_BYTES // dtype.itemsize // math.ceil(numbers / FEW_NUMBERS), 1)
        lanes = 1 if model.fits_series_singly else lanes
        room = RESULT_NUMBERS // (lanes * entries**2)
        most_chunks = min(max(room, 1), capacity // TILE)
        return cls(lanes=lanes, width=TILE, capacity=capacity, most_chunks=most_chunks)

    def tiles(self, length: int) -> int:
        """How many tiles of `width` observations cover a series of this length; at least 1."""
        return max(-(-length // self.width), 1)

    def series_in_a_block(self, length: int) -> int:
        """The most series of this length that one call of the compiled fit has room for."""
        return self.lanes * min(self.capacity // self.width // self.tiles(length), self.most_chunks)

    def buffer_shapes(self, event_shapes: Data) -> Data:
        """The shape of the compiled fit's input buffer for each data field, or None if absent.

        A buffer is (lanes, length, *event shape), where the lanes hold the series that are fitted
        side by side. The covariates' buffer has the length last.
        """
        # With one tile more, the lanes do not all fall in the same sets of a cache.
        lanes, length = self.lanes, self.capacity + self.width
        shapes: Data = Data._make(None if e is None else (lanes, length, *e) for e in event_shapes)
        return shapes._replace(
            covariates=event_shapes.covariates and (lanes, *event_shapes.covariates, length)
        )


class _Fitter(NamedTuple):
    """A compiled program that fits a block, and the structure of its output.

    Attributes:
        program: The program. It returns each series' flattened estimate, (chunks, lanes, numbers).
        estimate: The shape and dtype of each leaf of one series' estimate.
    """

    program: Program
    estimate: Estimate

    def unflatten(self, rows: np.ndarray) -> Estimate:
        """Rebuild a batched `Estimate` from `rows`, each one series' leaves laid end to end."""
        avals, structure = jax.tree.flatten(self.estimate)
        leaves, start = [], 0
        for aval in avals:
            columns = rows[:, start : (start := start + aval.size)]
            leaves.append(columns.astype(aval.dtype).reshape(len(rows), *aval.shape))
        return jax.tree.unflatten(structure, leaves)


def _marks_gaps(model: BaseModel, data: Data) -> bool:
    """Whether values with a missing covariate are set to NaN before the compiled fit sees them.

    That spares the fit a check. It applies to data with covariates, unless the model takes each
    series whole.
    """
    return data.covariates is not None and not model.takes_whole_series


def _build(
    model: BaseModel,
    optimizer: optax.GradientTransformation | None,
    geometry: _Geometry,
    event_shapes: Data,
    dtype: np.dtype,
    method: Method,
) -> _Fitter:
    """Compile the CPU program that fits many series in a call, with the sizes in `geometry`.

    An `optimizer` of None means `newton()`.
    """
    avals = []  # Tracing finds the shapes of an estimate, and leaves them here.
    first_of_prior = 1 + len(model.template()[1])

    def fit_block(counts: Array, constants: Array, data: Data, tables: Array) -> Array:
        chunks, tiles, max_steps, defers = counts
        data = data._replace(covariates=jax.tree.map(ByColumn, data.covariates))
        settings = SearchSettings(max_steps, constants[0], defers > 0, optimizer or newton())
        chosen = model.with_constants(constants[1:first_of_prior])
        of_prior = jnp.tile(constants[None, first_of_prior:], (geometry.lanes, 1))

        def fit_chunk(index: Array) -> Array:
            window = Window(width=geometry.width, count=tiles, start=index * tiles * geometry.width)
            rows = Constraints._make(lax.dynamic_index_in_dim(tables, index, 2, keepdims=False))
            observations = Observations(data, window, are_gaps_marked=_marks_gaps(model, data))
            estimate, _ = fit_batch(chosen, settings, observations, rows, method, [of_prior])
            avals.append(
                jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), estimate)
            )
            leaves = [a.astype(dtype).reshape(len(a), -1) for a in jax.tree.leaves(estimate)]
            return jnp.concatenate(leaves, axis=1)

        return stack_results(fit_chunk, chunks, geometry.most_chunks)

    def aval(*shape: int) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(shape, dtype)

    buffers = [shape and aval(*shape) for shape in geometry.buffer_shapes(event_shapes)]
    entries = sum(parameter.size for parameter in model.layout)
    tables = aval(len(Constraints._fields), geometry.lanes, geometry.most_chunks, entries)
    constants = aval(first_of_prior + (method.prior.size if method.prior else 0))
    counts = np.zeros(4, np.int32)
    program = Program(
        fit_block, counts, constants, Data._make(buffers), tables, optimisation=Optimisation.LEAST
    )
    return _Fitter(program=program, estimate=avals[0])


def _fill_lanes(rows: np.ndarray, places: np.ndarray, filler: float) -> None:
    """Deal `rows[i]` into `places[i % n, i // n]` in place, where n is `len(places)`.

    If the last column is only partly filled, the rest of it is set to `filler`.
    """
    lanes = len(places)
    whole, rest = divmod(len(rows), lanes)
    if whole:
        dealt = rows[: whole * lanes].reshape(whole, lanes, *rows.shape[1:])
        places[:, :whole] = dealt.swapaxes(0, 1)
    if rest:
        places[:rest, whole], places[rest:, whole] = rows[whole * lanes :], filler


def _with_gaps_marked(data: Data) -> Data:
    """The data, with each value set to NaN wherever one of its covariates is NaN."""
    if not np.isnan(covariates := compact_broadcast_rows(np.asarray(data.covariates))).any():
        return data
    return data._replace(values=np.where(np.isnan(covariates).any(-1), np.nan, data.values))


class TiledRunner:
    """Fits a job eagerly on a CPU, in blocks of series, with programs compiled for any shape.

    One series' restarts would hold up its whole chunk. So if `may_defer`, a large job's series that
    need them are left unfinished, with `DEFERRED` as their `steps`, for the caller to fit together.
    """

    def __init__(self, job: Job, may_defer: bool = True) -> None:
        self._job, self._class, self._may_defer = job, SizeClass.of(job), may_defer
        (model, constants), event_shapes = self._class.model.template(), self._class.event_shapes
        numbers: list = [job.settings.tolerance, *constants, *job.hyperparameters]
        self._constants = np.concatenate(numbers, axis=None).astype(job.dtype)
        self._geometry = functools.partial(_Geometry.for_length, model, event_shapes, job.dtype)
        optimizer = None if job.settings.optimizer is newton() else job.settings.optimizer
        self.blocks = self._cut(job.lengths)
        self._recipes = {
            geometry: (model, optimizer, geometry, event_shapes, job.dtype, job.method)
            for geometry in map(self._geometry, {block.length for block in self.blocks})
        }
        self._fitters: dict[_Geometry, _Fitter] = {}

    def _cut(self, lengths: np.ndarray) -> list[Block]:
        """Split series of these `lengths` into blocks, one for each call of the compiled fit.

        A block's series have similar lengths, and the longest come first. An empty job has one
        empty block.
        """
        order = np.argsort(-lengths, kind="stable")
        blocks: list[Block] = []
        while len(order) or not blocks:
            length = int(lengths[order[0]]) if len(order) else 0
            geometry = self._geometry(length)
            series = order[: geometry.series_in_a_block(length)]
            # A chunk costs as much with one series as when full, so a block ends with a full one.
            leaders = lengths[series[:: geometry.lanes]] + geometry.width
            series = series[: geometry.lanes * np.sum(leaders >= LEAST_FILL * length)]
            blocks.append(Block(series=series, length=length, padded_count=len(series)))
            order = order[len(series) :]
        return blocks

    def compile(self, wait: bool) -> None:
        """Compile the programs that fit the job's series, or load them from the cache.

        Without `wait`, this only starts the work in the background.
        """
        if not wait or len(self._recipes) > 1:
            for recipe in self._recipes.values():
                start_building(_build, *recipe)
        if wait:
            self._fitters = {
                key: cached_build(_build, *recipe) for key, recipe in self._recipes.items()
            }

    def run(self, block: Block, data: Data, constraints: Constraints) -> Estimate:
        """Fit the series in `block`, and return their estimates as NumPy arrays.

        `data` holds just those series, (series, length, ...), and `constraints` their bounds and
        starts. Call `compile(wait=True)` first.
        """
        if _marks_gaps(self._job.model, data):
            data = _with_gaps_marked(data)
        data, constraints = self._class.widened(data, constraints)
        return self._class.narrowed(self._estimate(self._geometry(block.length), data, constraints))

    def _estimate(self, geometry: _Geometry, data: Data, constraints: Constraints) -> Estimate:
        """Copy the series into the compiled fit's buffers, call it, and unpack the estimates."""
        (count, length), dtype, lanes = data.values.shape[:2], self._job.dtype, geometry.lanes
        chunks, tiles, input_buffers = -(-count // lanes), geometry.tiles(length), []
        padded = tiles * geometry.width

        def buffer_of(rows: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
            length, event = rows.shape[1], rows.shape[2:]
            input_buffers.append(input_buffer := borrow_input(shape, dtype))
            by_row = input_buffer.mT if rows is data.covariates else input_buffer
            places = by_row[:, : chunks * padded].reshape(lanes, chunks, padded, *event, copy=False)
            _fill_lanes(rows, places[:, :, :length], np.nan)
            places[:, :, length:] = np.nan
            return input_buffer

        shape = len(constraints), lanes, geometry.most_chunks, constraints.lower.shape[1]
        input_buffers.append(tables := borrow_input(shape, dtype))
        for table, places in zip(constraints, tables, strict=True):
            _fill_lanes(np.asarray(table), places, 1)
        is_large = len(self._job.data.values) > FEWEST_DEFERRING * lanes
        defers = self._may_defer and lanes > 1 and is_large
        counts = np.array([chunks, tiles, self._job.settings.max_steps, defers], np.int32)
        fitter = self._fitters[geometry]
        buffers = jax.tree.map(buffer_of, data, geometry.buffer_shapes(self._class.event_shapes))
        flat = np.asarray(fitter.program(counts, self._constants, buffers, tables))
        give_back(input_buffers, [])
        return fitter.unflatten(flat.reshape(-1, flat.shape[-1])[:count])
