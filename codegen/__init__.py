"""From SymPy expressions to compiled stepping code."""
