"""A heavy-tailed score for two recordings, tuned on whole windows."""
