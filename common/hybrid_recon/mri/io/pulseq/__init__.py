"""Scans whose readouts a Pulseq sequence file places."""
