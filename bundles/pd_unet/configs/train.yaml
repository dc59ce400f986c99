# Trains one network, for CT or for radial MRI, on a folder of images. Running it again resumes.
imports:
  - $import hybrid_recon.engine.launch as launch
bundle_root: {_target_: hybrid_recon.engine.bundles.root_of, package: pd_unet_bundle}
dataset_dir: null
output_dir: runs/pd_unet
device: auto
modality: ct  # or mri_radial
model: pd_unet  # or paper_pd_unet, primal_dual, reconstruction_unet, sinogram_unet
weights: null  # to start from
max_epochs: 1000
epoch_length: 50
max_minutes: 63
val_interval: 20
learning_rate: 0.003
bfloat16: auto
seed: 0
transform: null  # for each training subject, such as {_target_: torchio.RandomBlur}, or a list

modalities:
  ct:
    parts: 1
    stream:
      _target_: hybrid_recon.ct.sparse_view.train_data.CtStream
      dataset_dir: "@dataset_dir"
      sides: [112, 128, 128, 144, 160, 192, 256]
      views: [12, 110]
      phantom_share: 0.35
      seed: "@seed"
      transform: "@train::preprocessing"
    cases:
      _target_: hybrid_recon.ct.sparse_view.eval_data.CtCases
      dataset_dir: "@dataset_dir"
      split: val
      slices_per_file: 2
      sparsities: 16
  mri_radial:
    parts: 2
    stream:
      _target_: hybrid_recon.mri.radial.train_data.RadialStream
      dataset_dir: "@dataset_dir"
      kinds: [mri, dce, ct]  # CT is given an MRI-like contrast
      sides: [96, 96, 128, 128, 128, 160, 192]
      views: [24, 160]
      coils: [1, 1, 2, 4, 4, 4, 6, 8, 8]
      snr: [8, 300]
      seed: "@seed"
      transform: "@train::preprocessing"
    cases:
      _target_: hybrid_recon.mri.radial.eval_data.RadialCases
      dataset_dir: "@dataset_dir"
      split: val
      slices_per_file: 2
      sparsities: 16
chosen:
  _target_: hybrid_recon.settings.choose
  what: modality
  name: "@modality"
  options: "@modalities"

networks:
  pd_unet: {_target_: pd_unet_bundle.network.PdUnet, _mode_: callable}
  paper_pd_unet: {_target_: pd_unet_bundle.paper.PaperPdUnet, _mode_: callable}
  primal_dual: {_target_: pd_unet_bundle.paper.PrimalDualNetwork, _mode_: callable}
  reconstruction_unet: {_target_: pd_unet_bundle.paper.ReconstructionUnet, _mode_: callable}
  sinogram_unet: {_target_: pd_unet_bundle.paper.SinogramUnet, _mode_: callable}
network_def:
  _target_: hybrid_recon.settings.construct
  what: model
  name: "@model"
  options: "@networks"
  parts: $@chosen["parts"]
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
    _target_: hybrid_recon.engine.slicewise.eval_data.ValidationSlices
    cases: $@chosen["cases"]
  evaluator:
    _target_: hybrid_recon.engine.training.Validator
    network: "@trainable"
    dataset: "@validate::dataset"
    device: "@torch_device"

train:
  preprocessing: "@transform"
  dataset: $@chosen["stream"]
  inferer:
    _target_: SimpleInferer
  optimizer:
    _target_: hybrid_recon.engine.optimizer.Muon
    params: $@trainable.parameters()
    lr: "@learning_rate"
  lr_scheduler:
    _target_: torch.optim.lr_scheduler.LambdaLR
    optimizer: "@train::optimizer"
    lr_lambda: $@train::handlers::0.factor
  handlers:
    - _target_: hybrid_recon.engine.schedule.Schedule
      max_minutes: "@max_minutes"
    - _target_: hybrid_recon.engine.run_folder.RunFolder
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
      _target_: hybrid_recon.engine.runtime.one_at_a_time
      dataset: "@train::dataset"
    prepare_batch:
      _target_: hybrid_recon.engine.training.to_device
      _mode_: callable
    network: "@trainable"
    inferer: "@train::inferer"
    loss_function:
      _target_: pd_unet_bundle.loss.log_error
      _mode_: callable
    optimizer: "@train::optimizer"
    train_handlers: "@train::handlers"
    decollate: false

initialize:
  - $launch.configure()
  - $launch.check_options()
  - $monai.utils.set_determinism(seed=@seed)
run:
  - $launch.run("train::trainer")
