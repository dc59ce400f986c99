# Trains the supervised baseline against ADMM-TV, on simulated abdomens and any series in dataset_dir.
# The zero-shot fit needs no training. Running this again resumes.
imports: ["$import hybrid_recon.bundle as bundle"]
bundle_root: {_target_: hybrid_recon.bundle.root_of, package: dip_multitasking_bundle}
dataset_dir: null
output_dir: runs/dip_multitasking
device: auto
weights: null  # to start from
max_epochs: 1000
epoch_length: 40  # steps between checkpoints
max_minutes: 10  # the run ends at this or at max_epochs
val_interval: 10  # epochs between validations
learning_rate: 0.004
bfloat16: auto  # for convolutions, where the hardware has it
fast_convolutions: true  # our CPU kernels, in float32
seed: 0
transform: null  # for each training subject, such as {_target_: torchio.RandomBlur}, or a list
tv_weight: 0.4  # as in inference.json

network_def:
  _target_: dip_multitasking_bundle.network.FactorNet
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
    _target_: dip_multitasking_bundle.training.ValidationPairs
    pairs: "@train::dataset"
  evaluator:
    _target_: hybrid_recon.training.Validator
    network: "@trainable"
    dataset: "@validate::dataset"
    device: "@torch_device"

train:
  preprocessing: "@transform"
  dataset:
    _target_: dip_multitasking_bundle.training.IterativePairs
    dataset_dir: "@dataset_dir"
    tv_weight: "@tv_weight"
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
      dataset: "@train::dataset"
    prepare_batch:
      _target_: hybrid_recon.training.to_device
      _mode_: callable
    network: "@trainable"
    inferer: "@train::inferer"
    loss_function:
      _target_: dip_multitasking_bundle.training.factor_loss
      _mode_: callable
    optimizer: "@train::optimizer"
    train_handlers: "@train::handlers"
    decollate: false

initialize: ["$bundle.configure()", "$bundle.check_options()", "$monai.utils.set_determinism(seed=@seed)"]
run: ["$@train::trainer.run()"]
