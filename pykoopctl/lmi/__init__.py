"""The LMIs as on paper, the solver, and the check without it."""
