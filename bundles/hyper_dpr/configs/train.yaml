# Trains CNN-DE and CNN-EH on a folder of PET and CT images (NAME-pet, NAME-ct). Running it again resumes.
imports: ["$import hybrid_recon.bundle as bundle"]
bundle_root: {_target_: hybrid_recon.bundle.root_of, package: hyper_dpr_bundle}
dataset_dir: null
output_dir: runs/hyper_dpr
device: auto
weights: null  # to start from
max_epochs: 1000
epoch_length: 50  # steps between checkpoints
max_minutes: 40  # the run ends at this or at max_epochs
val_interval: 20  # epochs between validations
learning_rate: 0.003
bfloat16: auto  # for convolutions, where the hardware has it
fast_convolutions: true  # our CPU kernels, in float32
seed: 0
transform: null  # for each training subject, such as {_target_: torchio.RandomBlur}, or a list
voxel_mm: [2, 5.6]
counts: [3, 2000]  # true counts for each voxel of tissue
cylinder_share: 0.25  # of the scans, which have oblique planes
peak_weight: 1.4  # of the error of lesions' peaks
false_weight: 0.5  # of the height of false hot spots
false_share: 0.25  # of the patches, which are placed on a false hot spot
fusion: 0.6  # kept with the weights, as their default

network_def:
  _target_: hyper_dpr_bundle.network.Dpr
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
    _target_: hyper_dpr_bundle.training.ValidationScans
    device: "@torch_device"
    network: "@network_def"
    scans:
      _target_: hybrid_recon.pet.RandomPetScans
      dataset_dir: "@dataset_dir"
      split: val
  evaluator:
    _target_: hybrid_recon.training.Validator
    network: "@trainable"
    dataset: "@validate::dataset"
    device: "@torch_device"

train:
  preprocessing: "@transform"
  dataset:
    _target_: hyper_dpr_bundle.training.PatchStream
    device: "@torch_device"
    network: "@network_def"
    seed: "@seed"
    fusion: "@fusion"
    false_share: "@false_share"
    scans:
      _target_: hybrid_recon.pet.RandomPetScans
      dataset_dir: "@dataset_dir"
      voxel_mm: "@voxel_mm"
      counts: "@counts"
      cylinder_share: "@cylinder_share"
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
      _target_: hyper_dpr_bundle.training.dpr_loss
      _mode_: callable
      peak_weight: "@peak_weight"
      false_weight: "@false_weight"
      fusion: "@fusion"
    optimizer: "@train::optimizer"
    train_handlers: "@train::handlers"
    decollate: false

initialize: ["$bundle.configure()", "$bundle.check_options()", "$monai.utils.set_determinism(seed=@seed)"]
run: ["$@train::trainer.run()"]
