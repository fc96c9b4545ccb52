"""The HTTP routes, which are the same with and without Kafka."""
