"""A user's own model: functions that give each observation of one series a law.

`_definition.py` has the public `Model`, which only holds those functions. `_laws.py` calls them for
one series, carries any state through it, and says what is wrong with a bad model. `_model.py` wraps
it as a `BaseModel`, so that `fit` and the functions built on it treat it as they do a family. The
likelihood is in `_problem.py`, and `_batch.py` holds many series' laws from another library.
"""
