"""Grid files of other tools, turned into `buses.csv` and `lines.csv`."""
