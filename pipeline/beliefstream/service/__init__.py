"""The long-running services around the processor.

`embedded/` keeps each model's log and snapshots in SQLite, and `kafka/` keeps them on a broker.
Both extend `Service`, run their models in a `Host`, and answer the routes of `http/`. `stores.py`
is the command line's access to the models that either has stored.
"""
