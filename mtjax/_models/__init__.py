"""What is known of the hypotheses, a file each."""
