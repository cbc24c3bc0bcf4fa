"""The `flexrelay` command."""
