"""The code that depends on the details of XLA, so that the mathematics above it need not.

    Reading arguments          `_dtypes`, `_missing`, `_arguments`; and `_trees` for pytrees
    Entering a traced call     `_devices` for meshes and huge batches, `_debugging` for switches
    Refusing what would hang   `_forks`
    Loops in bounded memory    `_mapping` over elements and `_tiles` over a series, on `_chunks`
    Choosing by platform       `_platform`; and `_footprint`, which sizes an accelerator's chunks
    Speed on XLA's CPU         `_fusion`, `_logarithm`, `_trigonometry`, `_sums`
    Eager calls of any shape   `eager/`

This is the lowest layer: it imports nothing else from ncjax.
"""
