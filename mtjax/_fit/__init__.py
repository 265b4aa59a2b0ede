"""From training data to a rule. The eager checks of values live here."""
