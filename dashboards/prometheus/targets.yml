# The address of each worker. Prometheus notices edits to this file.
- targets: ["127.0.0.1:6066"]
