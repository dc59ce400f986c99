"""ISMRMRD."""
