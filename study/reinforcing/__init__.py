"""Reinforce or buy: a sweep of further circuits, each judged against its annuity."""
