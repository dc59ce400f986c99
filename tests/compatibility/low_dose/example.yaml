format: 1
kind: ct
data: scan.npz:counts
axes: [view, row, column]
values: counts
photons: 10000
electronic_noise: 3.0
water_per_mm: 0.0192
geometry:
  beam: fan
  angles_deg: {start: 0.0, step: 1.0}
  source_to_center_mm: 595.0
  source_to_detector_mm: 1085.0
  column_mm: 2.188235
  column_offset_mm: 0.547059
  row_mm: 2.0
image:
  shape: [192, 192, 4]
  voxel_mm: [1.2, 1.2, 2.0]
