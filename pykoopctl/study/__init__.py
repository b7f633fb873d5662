"""What the command does: read a study, run it, and write its report."""
