# Goes after train.yaml, for a GPU and the fastMRI set. It has not been run to its end.
model: acs_large
output_dir: runs/acs_large
workers: 8
patch_pixels: 102400
dressed_share: 0
validation_files: 20
epoch_length: 1000  # steps between checkpoints
val_interval: 5  # epochs between validations
max_minutes: 2880  # the run ends at this or at max_epochs
learning_rate: 0.001
