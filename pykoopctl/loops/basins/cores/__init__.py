"""The cores of basins: sets that the loop is proven never to leave for good."""
