"""The pyfatrop-mu command."""
