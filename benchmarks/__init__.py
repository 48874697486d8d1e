"""Timings beside the peers. Run each as `python -m benchmarks.<name>` on an idle machine."""
