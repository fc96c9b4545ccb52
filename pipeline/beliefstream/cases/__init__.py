"""`CaseBatch`, the one form in which cases travel, with its decoder and its encoder.

    JSON events ── decoding.py ─┐
    tables, frames ── io/logs ──┼─ CaseBatch ── encoding.py ── EncodedCases, for the kernels
    dicts ── CaseBatch.of ──────┘

`events.py` declares the fields of an event, and `batch.py` has a column for each.
"""
