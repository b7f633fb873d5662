"""What a formula can be on a set: intervals, affine forms, Bernstein, branch and bound."""
