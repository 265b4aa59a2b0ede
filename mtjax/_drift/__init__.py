"""Whether the noise is still what a rule was fitted on."""
