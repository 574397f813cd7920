"""The C printer, its templates and the compile cache."""
