"""Cost curves of an interface flow."""
