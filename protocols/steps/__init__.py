"""The exchanges that several schemes share."""
