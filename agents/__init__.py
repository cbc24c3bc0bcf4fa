"""The TSO, DSO and FSP as Mesa agents, and the life of an agent's process."""
