"""Reading and writing CSV, xlsx and TOML, whatever they mean."""
