"""All that knows about XLA, so that the mathematics above it need not.

`_dtypes` chooses a call's floating dtype and gives its limits, `_missing` turns masks into NaN,
and `_trees` makes records that JAX
can transform. `_mapping` runs a function of scalars over arrays, in chunks that fit a cache, and
`_tiles` passes over long series likewise. The other three work round XLA's CPU back end: `_fusion`
stops it from recomputing shared terms, `_logarithm` has logarithms that it can vectorise, and
`_sums` has reductions that share one pass over the data. They change speed and rounding, never
meaning. `eager/` runs eager calls without a compilation for each shape. This is the lowest layer:
it imports nothing else from ncjax.
"""
