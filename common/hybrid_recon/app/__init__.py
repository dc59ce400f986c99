"""The front ends: readers, batches, results, export and the command line."""
