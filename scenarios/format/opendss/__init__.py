"""The folder of a DSO whose grid is an OpenDSS script."""
