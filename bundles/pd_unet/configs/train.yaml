# Trains one network, for CT or for radial MRI, on a folder of images. Running it again resumes.
imports: ["$import hybrid_recon.bundle as bundle"]
bundle_root: {_target_: hybrid_recon.bundle.root_of, package: pd_unet_bundle}
dataset_dir: null
output_dir: runs/pd_unet
device: auto
learn_from: images  # or scans, to fine-tune on raw ones that have no truth
modality: ct  # or mri_radial
model: pd_unet  # or paper_pd_unet, primal_dual, reconstruction_unet, sinogram_unet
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
lesions: 12  # for CT: the most that are added to a slice
twins: false  # true also reconstructs each slice without them, under the same noise
lesion_weight: 1.5  # of a lesion that is lost
spot_weight: 2  # of a false spot that looks like one
false_weight: 0  # of any error that resembles one, however faintly
noise_margin: $0.65 if (@modality, @learn_from) == ("ct", "images") else None  # stored with the weights; see PdUnet
dressed_share: 0.35  # for MRI: of the slices, which get the coil maps, phase and noise of a scan in the folder

modalities:
  ct:
    parts: 1
    shipped: /models/model.pt
    stream:
      _target_: hybrid_recon.ct.CtStream
      dataset_dir: "@dataset_dir"
      sides: [112, 128, 128, 144, 160, 192, 256]
      views: [12, 110]
      phantom_share: 0.3
      close_up_share: 0.25
      lesions: "@lesions"
      twins: "@twins"
      seed: "@seed"
      transform: "@train::preprocessing"
    cases:
      _target_: hybrid_recon.ct.CtCases
      dataset_dir: "@dataset_dir"
      split: val
      slices_per_file: 2
      sparsities: [8, 16]
      most_files: 3
    validation: {_target_: hybrid_recon.ct.SliceTwins, _mode_: callable}
    metrics: {_target_: hybrid_recon.training.lesion_metrics}
  mri_radial:
    parts: 2
    shipped: /models/model_radial.pt
    stream:
      _target_: hybrid_recon.mri.RadialStream
      dataset_dir: "@dataset_dir"
      kinds: [mri, dce, ct]  # CT is given an MRI-like contrast
      sides: [96, 96, 128, 128, 128, 160, 192]
      views: [24, 160]
      coils: [1, 1, 2, 4, 4, 4, 6, 8, 8]
      snr: [8, 300]
      dressed_share: "@dressed_share"
      seed: "@seed"
      transform: "@train::preprocessing"
    cases:
      _target_: hybrid_recon.mri.RadialCases
      dataset_dir: "@dataset_dir"
      split: val
      slices_per_file: 2
      sparsities: 16
    validation: {_target_: hybrid_recon.training.ValidationSlices, _mode_: callable}
    metrics: null
chosen:
  _target_: hybrid_recon.bundle.choose
  what: modality
  name: "@modality"
  options: "@modalities"

networks:
  pd_unet: {_target_: pd_unet_bundle.network.PdUnet, _mode_: callable, noise_margin: "@noise_margin"}
  paper_pd_unet: {_target_: pd_unet_bundle.paper.PaperPdUnet, _mode_: callable}
  primal_dual: {_target_: pd_unet_bundle.paper.PrimalDualNetwork, _mode_: callable}
  reconstruction_unet: {_target_: pd_unet_bundle.paper.ReconstructionUnet, _mode_: callable}
  sinogram_unet: {_target_: pd_unet_bundle.paper.SinogramUnet, _mode_: callable}
network_def:
  _target_: hybrid_recon.bundle.construct
  what: model
  name: "@model"
  options: "@networks"
  parts: $@chosen["parts"]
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
  _target_: hybrid_recon.training.RawSlices
  dataset_dir: "@dataset_dir"
  kind: "@modality"
  seed: "@seed"
sources:
  images:
    weights: null
    max_minutes: 63
    val_interval: 20
    learning_rate: 0.003
    stream: "@train::dataset"
    validation: "@validate::dataset"
    metrics: $@chosen["metrics"]
    loss:
      _target_: hybrid_recon.training.LesionLoss
      image_loss: {_target_: pd_unet_bundle.loss.log_error, _mode_: callable}
      weight: "@lesion_weight"
      false_weight: "@false_weight"
      spot_weight: "@spot_weight"
    must_improve: false
  scans:
    weights: $str(@bundle_root) + @chosen["shipped"]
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
  dataset: $@chosen["validation"](@chosen["cases"])
  evaluator:
    _target_: hybrid_recon.training.Validator
    network: "@trainable"
    dataset: $@source["validation"]
    metrics: $@source["metrics"]
    device: "@torch_device"

train:
  preprocessing: "@transform"
  dataset: $@chosen["stream"]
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
