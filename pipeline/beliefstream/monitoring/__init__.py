"""What operators see of a running service: the Prometheus metrics and the live page.

A `monitor` follows each model, and keeps a copy of its status after every batch. `metrics` turns
the monitors into a scrape, and `view` into the JSON that the `page` draws. The other modules work
out the figures that they show.
"""
