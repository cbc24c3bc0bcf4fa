"""Reading a pandapower net, without running pandapower."""
