"""Text files: plain tables, and what instruments make of them."""
