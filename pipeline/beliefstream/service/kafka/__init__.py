"""The service on Kafka.

Faust keeps the worker in its consumer group, tells it which partitions it owns and which worker
owns each other one, and writes the changelog. aiokafka does everything else: it reads the cases,
writes the results, and reads the changelog back. `group.py` has all the use of Faust, and says why.

A case's way from Kafka to the changelog:

1. `worker.py` starts a session for each set of partitions that `group.py` is assigned.
2. `recovery.py` finds the stored snapshots, and `checkpoint.py` the offset to resume from.
3. `session.py` runs the loop of the following steps, and states the order of their writes.
4. `fetching.py` reads records from the cases topic, and `backlog.py` queues them by model.
5. `case_records.py` makes events of them, and `forwarding.py` sends on those that belong to
   another partition.
6. `service/host.py` has the model's `Processor` diagnose and learn them, on a thread.
7. `outbox.py` sends the results and the dead letters.
8. `saving.py` then stores snapshots and checkpoints, through `changelog.py`. The write itself is
   `Group.write`, which `worker.py` hands to the session as `context.write_changelog`.

Beside that path, `relay.py` copies records from other people's topics into the cases topic,
`put_networks.py` keeps the networks that were put over HTTP, `store.py` serves the command line,
and `connection/` opens the clients.

The loggers are named `beliefstream.runtime.…`, as users' logging setups know them.

A model's *log* is its records in the cases topic, on its *home partition*. A fleet or a spread
model is learned on every partition, and what one partition keeps of it is a *part*.
"""
