# Trains a network on a folder of magnitude images or of fully sampled scans. Running it again resumes.
imports: ["$import hybrid_recon.bundle as bundle"]
bundle_root: {_target_: hybrid_recon.bundle.root_of, package: acs_bundle}
dataset_dir: null
output_dir: runs/acs
device: auto
model: acs  # or acs_large, modl, varnet
weights: null  # to start from
max_epochs: 1000
epoch_length: 50  # steps between checkpoints
max_minutes: 95  # the run ends at this or at max_epochs
val_interval: 20  # epochs between validations
learning_rate: 0.0025
bfloat16: auto  # for convolutions, where the hardware has it
fast_convolutions: true  # our CPU kernels, in float32
seed: 0
transform: null  # for each training subject, such as {_target_: torchio.RandomBlur}, or a list
kinds: [mri, dce, ct, kspace]  # the entries of a manifest to train on; CT is given an MRI-like contrast
dressed_share: 0.35  # of the images, which get the coil maps, phase and noise of a scan in the folder
bare_share: 0.2  # of the masks, which have no centre
related_share: $0.35 if @model.startswith('acs') else 0  # of the samples: neighbouring planes, or echoes
trajectory_share: $0.25 if @model.startswith('acs') else 0  # of the rest: spirals, blades, spokes and multiband
workers: 0  # processes that prepare samples
memory_gb: 4  # for the files that each of them holds at a time
patch_pixels: 12288
validation_files: null  # only the largest so many

networks:
  acs:
    _target_: acs_bundle.network.AcsNetwork
    _mode_: callable
  acs_large:
    _target_: acs_bundle.network.AcsNetwork
    _mode_: callable
    widths: [128, 192, 320]
    passes: 12
  modl:
    _target_: acs_bundle.learned_baselines.MoDL
    _mode_: callable
  varnet:
    _target_: acs_bundle.learned_baselines.VarNet
    _mode_: callable
network_def:
  _target_: hybrid_recon.bundle.construct
  what: model
  name: "@model"
  options: "@networks"
calibration:
  _target_: hybrid_recon.mri.Calibration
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

validate:
  dataset:
    _target_: hybrid_recon.mri.ValidationProblems
    calibration: "@calibration"
    cases:
      _target_: hybrid_recon.mri.EvaluationCases
      dataset_dir: "@dataset_dir"
      split: val
      slices_per_file: 2
      most_files: "@validation_files"
      masks: [random_1d, uniform_1d, random_2d]
  evaluator:
    _target_: hybrid_recon.training.Validator
    network: "@trainable"
    dataset: "@validate::dataset"
    device: "@torch_device"

train:
  preprocessing: "@transform"
  dataset:
    _target_: hybrid_recon.mri.TrainingPatches
    dataset_dir: "@dataset_dir"
    kinds: "@kinds"
    calibration: "@calibration"
    coils: [1, 2, 4, 4, 5, 6, 8, 8, 8, 8, 12]
    accelerations: [2, 8]
    snr: [6, 200]
    dressed_share: "@dressed_share"
    memory_gb: "@memory_gb"
    bare_share: "@bare_share"
    related_share: "@related_share"
    trajectory_share: "@trajectory_share"
    patch_pixels: "@patch_pixels"
    masks: [random_1d, random_1d, random_1d, random_1d, uniform_1d, uniform_1d, random_2d, random_2d, uniform_2d]
    seed: "@seed"
    transform: "@train::preprocessing"
  inferer:
    _target_: SimpleInferer
  optimizer:
    _target_: hybrid_recon.training.Muon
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
      workers: "@workers"
      dataset: "@train::dataset"
    prepare_batch:
      _target_: hybrid_recon.training.to_device
      _mode_: callable
    network: "@trainable"
    inferer: "@train::inferer"
    loss_function:
      _target_: acs_bundle.loss.log_mse
      _mode_: callable
    optimizer: "@train::optimizer"
    train_handlers: "@train::handlers"
    decollate: false

initialize: ["$bundle.configure()", "$bundle.check_options()", "$monai.utils.set_determinism(seed=@seed)"]
run: ["$@train::trainer.run()"]
