# Goes after train.yaml, for a GPU and the fastMRI set. It has not been run to its end.
model: acs_large
output_dir: runs/acs_large
workers: 8
patch_pixels: 102400
dressed_share: 0
validation_files: 20
epoch_length: 1000
val_interval: 5
max_minutes: 2880
learning_rate: 0.001
