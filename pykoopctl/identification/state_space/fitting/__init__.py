"""The parameters of a model of given structure, by the error of its simulation."""
