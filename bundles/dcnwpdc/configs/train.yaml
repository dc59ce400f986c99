# Trains a network on a folder of images in several contrasts (NAME-t1, NAME-t2, ...). Running it again resumes.
imports: ["$import hybrid_recon.bundle as bundle"]
bundle_root: {_target_: hybrid_recon.bundle.root_of, package: dcnwpdc_bundle}
dataset_dir: null
output_dir: runs/dcnwpdc
device: auto
model: dcnwpdc  # or unet, d5c5, d5c5_ipdc
weights: null  # to start from
acs_weights: null  # given these, the refiner starts from them, and only it is trained
max_epochs: 1000
epoch_length: 50  # steps between checkpoints
max_minutes: 45  # the run ends at this or at max_epochs
val_interval: 20  # epochs between validations
learning_rate: 0.002
bfloat16: auto  # for convolutions, where the hardware has it
fast_convolutions: true  # our CPU kernels, in float32
seed: 0
transform: null  # for each training subject, such as {_target_: torchio.RandomBlur}, or a list
guide_contrast: t1  # the ending of the guides' names
lesion_weight: 4  # how many times more an error counts within a lesion of either image
coarse_share: 0.2  # of the slices, which are scanned as at low field
useless_share: 0.14  # of the strips, whose guide is blank or shows another head
lone_share: 0.25  # of the slices, which come from any MR image in the folder, with no guide

networks:
  dcnwpdc:
    _target_: dcnwpdc_bundle.network.Dcn
    _mode_: callable
  d5c5_ipdc:
    _target_: dcnwpdc_bundle.network.Dcn
    _mode_: callable
    weighted_sum: false
    kspace_cnn: false
    refinements: 0
  d5c5:
    _target_: dcnwpdc_bundle.network.Dcn
    _mode_: callable
    memory: 1
    weighted_sum: false
    kspace_cnn: false
    refinements: 0
  unet:
    _target_: dcnwpdc_bundle.unet.GuidedUNet
    _mode_: callable
network_def:
  _target_: hybrid_recon.bundle.construct
  what: model
  name: "@model"
  options: "@networks"
calibration:
  _target_: hybrid_recon.mri.Calibration
  map_sets: 1
torch_device:
  _target_: hybrid_recon.bundle.pick_device
  name: "@device"
trainable:
  _target_: hybrid_recon.training.trainable
  network: "@network_def"
  device: "@torch_device"
  weights: "@weights"
  bfloat16: "@bfloat16"
  fast_convolutions: "@fast_convolutions"
refiner_start:
  _target_: dcnwpdc_bundle.training.start_refiner
  _requires_: "@trainable"  # which loads `weights`
  network: "@network_def"
  acs_weights: "@acs_weights"

validate:
  dataset:
    _target_: hybrid_recon.mri.ValidationProblems
    calibration: "@calibration"
    cases:
      _target_: hybrid_recon.mri.GuidedCases
      dataset_dir: "@dataset_dir"
      split: val
      guide_contrast: "@guide_contrast"
      slices_per_file: 2
      accelerations: [8]
      phases: [0, 1]
  evaluator:
    _target_: hybrid_recon.training.Validator
    network: "@trainable"
    dataset: "@validate::dataset"
    device: "@torch_device"

train:
  preprocessing: "@transform"
  dataset:
    _target_: hybrid_recon.mri.GuidedStrips
    dataset_dir: "@dataset_dir"
    calibration: "@calibration"
    guide_contrast: "@guide_contrast"
    coils: [1, 1, 1, 1, 4, 8, 8, 12]
    accelerations: [3.5, 13]
    lesion_weight: "@lesion_weight"
    coarse_share: "@coarse_share"
    useless_share: "@useless_share"
    lone_share: "@lone_share"
    seed: "@seed"
    transform: "@train::preprocessing"
  inferer:
    _target_: SimpleInferer
  optimizer:
    _target_: hybrid_recon.training.Muon
    _requires_: "@refiner_start"
    params: $@trainable.parameters()
    lr: "@learning_rate"
  lr_scheduler:
    _target_: torch.optim.lr_scheduler.LambdaLR
    optimizer: "@train::optimizer"
    lr_lambda: $@train::handlers::0.factor
  handlers:
    - _target_: hybrid_recon.training.Schedule
      max_minutes: "@max_minutes"
    - _target_: hybrid_recon.training.RunFolder
      output_dir: "@output_dir"
      network: "@network_def"
      optimizer: "@train::optimizer"
      schedule: "@train::handlers::0"
      validator: "@validate::evaluator"
      stream: "@train::dataset"
    - _target_: LrScheduleHandler
      lr_scheduler: "@train::lr_scheduler"
      epoch_level: false
      print_lr: false
    - _target_: ValidationHandler
      validator: "@validate::evaluator"
      interval: "@val_interval"
  trainer:
    _target_: SupervisedTrainer
    device: "@torch_device"
    max_epochs: "@max_epochs"
    epoch_length: "@epoch_length"
    train_data_loader:
      _target_: hybrid_recon.training.one_at_a_time
      dataset: "@train::dataset"
    prepare_batch:
      _target_: hybrid_recon.training.to_device
      _mode_: callable
    network: "@trainable"
    inferer: "@train::inferer"
    loss_function:
      _target_: hybrid_recon.mri.log_mse
      _mode_: callable
    optimizer: "@train::optimizer"
    train_handlers: "@train::handlers"
    decollate: false

initialize: ["$bundle.configure()", "$bundle.check_options()", "$monai.utils.set_determinism(seed=@seed)"]
run: ["$@train::trainer.run()"]
