"""How well one pass learns, beside counting, EM and other libraries. Run `python -m benchmarks.accuracy`."""
