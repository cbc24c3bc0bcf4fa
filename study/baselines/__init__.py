"""Baselines from meter readings. They clear no market."""
