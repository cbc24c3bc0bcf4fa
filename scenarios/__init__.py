"""Reading and checking scenarios, and the bundled cases."""
