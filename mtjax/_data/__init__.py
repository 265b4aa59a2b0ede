"""From what a user hands over to checked snapshots: names, sample rates, segments and gaps."""
