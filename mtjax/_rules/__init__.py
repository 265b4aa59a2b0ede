"""From recordings to a rule, and what it reports."""
