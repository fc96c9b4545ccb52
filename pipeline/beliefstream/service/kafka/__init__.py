"""The service on Kafka. Faust owns the group and the changelog table, and aiokafka moves the cases."""
