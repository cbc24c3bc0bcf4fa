"""A distribution grid under AC physics: its power flow, and its place in the markets."""
