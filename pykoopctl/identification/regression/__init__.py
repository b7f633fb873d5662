"""The least-squares fit of one step."""
