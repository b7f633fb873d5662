"""The optimal constant input matrix."""
