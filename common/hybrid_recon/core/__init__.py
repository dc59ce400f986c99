"""What every modality is made of: scans, grids, reconstructions, and the roles that configs wire."""
