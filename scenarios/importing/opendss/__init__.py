"""OpenDSS scripts, which stay as they are."""
