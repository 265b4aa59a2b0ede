"""`Discriminant`: two t laws, tuned to part whole windows."""
