"""Measurements on the public data. Run each as `python -m benchmarks.NAME`."""
