"""What a user asked for, checked before anything starts."""
