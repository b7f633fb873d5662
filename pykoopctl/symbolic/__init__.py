"""Safe parsing, compiling and bounding of expressions."""
