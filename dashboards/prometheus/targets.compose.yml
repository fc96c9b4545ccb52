# docker-compose.yml mounts this in place of targets.yml.
- targets: ["worker:6066"]
