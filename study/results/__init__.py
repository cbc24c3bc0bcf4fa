"""From the agents' reports to a run's folder, and reading that back."""
