"""How well one pass learns, beside counting, EM and other libraries. Run `python -m benchmarks.accuracy`.

All parts together take roughly 10 minutes on one core.
"""
