"""The long-running shells around the processor: what they share, their routes, and their two stores."""
