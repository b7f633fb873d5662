"""MPC with a guarantee: its plans end in a proven basin."""
