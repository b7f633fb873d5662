"""Linear systems as plain matrices: Gramians, modes, reduction and the Riccati equation."""
