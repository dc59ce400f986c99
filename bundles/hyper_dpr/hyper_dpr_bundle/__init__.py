"""HYPER DPR: fast PET by OSEM and two feedback networks in turn."""
