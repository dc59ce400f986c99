# Trains a network on a folder of magnitude images or of fully sampled scans. Running it again resumes.
imports:
  - $import hybrid_recon.engine.launch as launch
bundle_root: null
dataset_dir: null
output_dir: runs/acs
device: auto
model: acs  # or modl, varnet
weights: null  # to start from
max_epochs: 1000
epoch_length: 50
max_minutes: 95
val_interval: 20
learning_rate: 0.0025
bfloat16: auto
seed: 0
kinds: [mri, dce, ct]  # the entries of a manifest to train on; CT is given an MRI-like contrast

networks:
  acs:
    _target_: acs_bundle.network.AcsNetwork
  modl:
    _target_: acs_bundle.learned_baselines.MoDL
  varnet:
    _target_: acs_bundle.learned_baselines.VarNet
network_def:
  _target_: hybrid_recon.settings.choose
  what: model
  name: "@model"
  options: "@networks"
calibration:
  _target_: hybrid_recon.mri.calibration.cartesian.Calibration
torch_device:
  _target_: hybrid_recon.engine.runtime.pick_device
  name: "@device"
trainable:
  _target_: hybrid_recon.engine.training.trainable
  network: "@network_def"
  device: "@torch_device"
  weights: "@weights"
  bfloat16: "@bfloat16"

validate:
  dataset:
    _target_: hybrid_recon.mri.cartesian.eval_data.ValidationProblems
    calibration: "@calibration"
    cases:
      _target_: hybrid_recon.mri.cartesian.eval_data.EvaluationCases
      dataset_dir: "@dataset_dir"
      split: val
      slices_per_file: 2
      masks: [random_1d, uniform_1d, random_2d]
  make_evaluator:
    _target_: hybrid_recon.engine.training.psnr_validator
    _mode_: callable
    network: "@trainable"
    dataset: "@validate::dataset"
    device: "@torch_device"

train:
  dataset:
    _target_: hybrid_recon.mri.cartesian.train_data.TrainingPatches
    dataset_dir: "@dataset_dir"
    kinds: "@kinds"
    calibration: "@calibration"
    coils: [1, 2, 4, 4, 5, 6, 8, 8, 8, 8, 12]
    accelerations: [2, 8]
    snr: [6, 200]
    masks: [random_1d, random_1d, random_1d, random_1d, uniform_1d, uniform_1d, random_2d, random_2d, uniform_2d]
    seed: "@seed"
  inferer:
    _target_: SimpleInferer
  optimizer:
    _target_: hybrid_recon.engine.optimizer.Muon
    params: $@trainable.parameters()
    lr: "@learning_rate"
  handlers:
    - _target_: hybrid_recon.engine.training.Schedule
      learning_rate: "@learning_rate"
      max_minutes: "@max_minutes"
    - _target_: hybrid_recon.engine.training.RunFolder
      output_dir: "@output_dir"
      network: "@network_def"
      optimizer: "@train::optimizer"
      schedule: "@train::handlers::0"
      make_validator: "@validate::make_evaluator"
      interval: "@val_interval"
      stream: "@train::dataset"
  trainer:
    _target_: SupervisedTrainer
    device: "@torch_device"
    max_epochs: "@max_epochs"
    epoch_length: "@epoch_length"
    train_data_loader:
      _target_: hybrid_recon.engine.runtime.one_at_a_time
      dataset: "@train::dataset"
    prepare_batch:
      _target_: hybrid_recon.engine.training.to_device
      _mode_: callable
    network: "@trainable"
    inferer: "@train::inferer"
    loss_function:
      _target_: acs_bundle.loss.log_mse
      _mode_: callable
    optimizer: "@train::optimizer"
    train_handlers: "@train::handlers"
    decollate: false

initialize:
  - $launch.configure()
  - $monai.utils.set_determinism(seed=@seed)
run:
  - $launch.run("train::trainer")
