"""A detector along a recording or a stream: one loop over windows, events, and drift."""
