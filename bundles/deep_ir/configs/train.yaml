# Trains the denoiser, within Equation 4, on a folder of CT images. Running it again resumes.
imports: ["$import hybrid_recon.bundle as bundle"]
bundle_root: {_target_: hybrid_recon.bundle.root_of, package: deep_ir_bundle}
dataset_dir: null
output_dir: runs/deep_ir
device: auto
learn_from: images  # or scans, to fine-tune on raw ones that have no truth
weights: $@source["weights"]  # to start from
max_epochs: 1000
epoch_length: 50  # steps between checkpoints
max_minutes: $@source["max_minutes"]
val_interval: $@source["val_interval"]
learning_rate: $@source["learning_rate"]
bfloat16: auto  # for convolutions, where the hardware has it
fast_convolutions: true  # our CPU kernels, in float32
seed: 0
transform: null  # for each training subject, such as {_target_: torchio.RandomBlur}, or a list
shapes: [[64, 4], [72, 4], [80, 4], [56, 8], [48, 12], [64, 3], [88, 2], [88, 1], [104, 1]]  # side and slices
noise_hu: [6, 600]  # of a sharp FBP; it sets the range of doses
pixel_mm: [0.4, 2.6]
lesions: 8  # the most that are added to a block
twins: false  # true also reconstructs each block without them, under the same noise
lesion_weight: 4  # of a lesion that is lost
spot_weight: 6  # of a false spot that looks like one
false_weight: 0  # of any error that resembles one, however faintly

network_def:
  _target_: deep_ir_bundle.network.DeepIr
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

raw_scans:
  _target_: hybrid_recon.ct.RawSlabs
  dataset_dir: "@dataset_dir"
  seed: "@seed"
sources:
  images:
    weights: null
    max_minutes: 58
    val_interval: 10
    learning_rate: 0.004
    stream: "@train::dataset"
    validation: "@validate::dataset"
    metrics: {_target_: hybrid_recon.training.lesion_metrics}
    loss:
      _target_: hybrid_recon.training.LesionLoss
      image_loss: {_target_: deep_ir_bundle.loss.mse_plus_mae, _mode_: callable}
      weight: "@lesion_weight"
      false_weight: "@false_weight"
      spot_weight: "@spot_weight"
    must_improve: false
  scans:
    weights: $str(@bundle_root) + '/models/model.pt'
    max_minutes: 10
    val_interval: 1
    learning_rate: 0.0005
    stream: "@raw_scans"
    validation: $@raw_scans.validation
    metrics: {_target_: hybrid_recon.training.withheld_metrics}
    loss: {_target_: hybrid_recon.training.withheld_loss, _mode_: callable}
    must_improve: true
source:
  _target_: hybrid_recon.bundle.choose
  what: learn_from
  name: "@learn_from"
  options: "@sources"

validate:
  dataset:
    _target_: hybrid_recon.ct.SlabTwins
    cases:
      _target_: hybrid_recon.ct.LowDoseCases
      dataset_dir: "@dataset_dir"
      split: val
      slices_per_file: 4
      most_files: 3
  evaluator:
    _target_: hybrid_recon.training.Validator
    network: "@trainable"
    dataset: $@source["validation"]
    metrics: $@source["metrics"]
    device: "@torch_device"

train:
  preprocessing: "@transform"
  dataset:
    _target_: hybrid_recon.ct.SlabStream
    dataset_dir: "@dataset_dir"
    shapes: "@shapes"
    noise_hu: "@noise_hu"
    pixel_mm: "@pixel_mm"
    lesions: "@lesions"
    twins: "@twins"
    helical_share: 0.4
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
      stream: $@source["stream"]
      must_improve: $@source["must_improve"]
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
      dataset: $@source["stream"]
    prepare_batch:
      _target_: hybrid_recon.training.to_device
      _mode_: callable
    network: "@trainable"
    inferer: "@train::inferer"
    loss_function: $@source["loss"]
    optimizer: "@train::optimizer"
    train_handlers: "@train::handlers"
    decollate: false

initialize: ["$bundle.configure()", "$bundle.check_options()", "$monai.utils.set_determinism(seed=@seed)"]
run: ["$@train::trainer.run()"]
