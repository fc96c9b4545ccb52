"""Turns records of another shape into events, as a mapping file describes.

`reading` parses the file into `streams`, one for each kind of record. Start at `mapper`, which
takes a record through these steps:

1. Decode it: as JSON, or with its schema from a `registry` (`avro`, `protobuf`).
2. Open its `envelopes`: those of CloudEvents, Kafka Connect and Debezium.
3. Choose a stream, which follows `paths` into the record and converts the `values` there.

The result is one of the `outcomes`.
"""
