"""Output folders, versioned JSON and pandas tables."""
