"""What an agent knows and can do while a scheme runs."""
