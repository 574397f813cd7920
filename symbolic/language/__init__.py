"""Model text: the parser, declarations and printing."""
