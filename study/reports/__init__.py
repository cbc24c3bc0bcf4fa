"""A run, a comparison or a sweep as one HTML page."""
