"""What tries a user's family or score."""
