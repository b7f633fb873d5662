"""The starts from which a loop is proven to stay in its region and to settle."""
