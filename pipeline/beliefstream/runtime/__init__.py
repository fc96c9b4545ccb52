"""The shells around the processor: replay, the embedded service and the Kafka worker."""
