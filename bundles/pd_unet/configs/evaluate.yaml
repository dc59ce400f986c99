# Compares methods on simulated scans of a folder of images. Each runs as in inference.json.
imports: ["$import hybrid_recon.bundle as bundle"]
bundle_root: {_target_: hybrid_recon.bundle.root_of, package: pd_unet_bundle}
dataset_dir: null
output_dir: runs/pd_unet-evaluation
device: auto
modality: ct  # or mri_radial
weights: null  # those that ship
paper_pd_unet_weights: null  # give these to include a learned baseline
primal_dual_weights: null
reconstruction_unet_weights: null
sinogram_unet_weights: null
window: hann  # the best on validation
tv_weight: null
tv_iterations: 200
# The last is tested against the others. For MRI, fbp is gridding.
methods: [fbp, bilinear_fbp, tv, pd_unet_consistent, pd_unet]
presets:  # names for sets of inference.json's keys
  strength_0: {method: pd_unet, strength: 0}
  strength_50: {method: pd_unet, strength: 0.5}

split: test
slices_per_file: 4
most_files: null  # only the largest so many
sparsities: [4, 8, 16]  # each keeps every nth of 360 fan views, 180 parallel views or 512 spokes
side: 256
labels_dir: null  # label maps named as their images are; each label is a region of interest
label_names: {}  # such as {1: liver, 2: spleen}
lesion_mm: []  # such as [4, 8, 16], to measure how much of a lesion is kept
lesion_contrast: 0.1  # 100 HU in soft tissue
seed: 0
# CT
beam: fan  # or parallel
photons: null  # for each ray; null is no noise
spread: 0  # the share of its light that a detector column hands to each neighbour, such as 0.15
needle: true  # adds each slice with a steel needle, scored around its tip
# Radial MRI
angles: uniform  # or golden
coils: 8
snr: [15, 60]  # the mean signal over one coil's noise
dressed: false  # takes the coil maps, phase and noise of a measured scan of the split

cases:
  ct:
    _target_: hybrid_recon.ct.CtCases
    _mode_: callable
    beam: "@beam"
    photons: "@photons"
    spread: "@spread"
    needle: "@needle"
  mri_radial:
    _target_: hybrid_recon.mri.RadialCases
    _mode_: callable
    angles: "@angles"
    coils: "@coils"
    snr: "@snr"
    dressed: "@dressed"
dataset:
  _target_: hybrid_recon.bundle.construct
  what: modality
  name: "@modality"
  options: "@cases"
  dataset_dir: "@dataset_dir"
  split: "@split"
  slices_per_file: "@slices_per_file"
  sparsities: "@sparsities"
  most_files: "@most_files"
  side: "@side"
  labels_dir: "@labels_dir"
  label_names: "@label_names"
  seed: "@seed"
contenders:
  _target_: hybrid_recon.training.contenders
  bundle_root: "@bundle_root"
  methods: "@methods"
  presets: "@presets"
  network_method: pd_unet
  options:  # any keys of inference.json
    weights: "@weights"
    device: "@device"
    window: "@window"
    tv_weight: "@tv_weight"
    tv_iterations: "@tv_iterations"
  learned_baselines:
    sinogram_unet: "@sinogram_unet_weights"
    reconstruction_unet: "@reconstruction_unet_weights"
    primal_dual: "@primal_dual_weights"
    paper_pd_unet: "@paper_pd_unet_weights"
evaluator:
  _target_: hybrid_recon.training.ComparisonEvaluator
  _requires_: "@lesion_study"  # so that its settings are checked first
  dataset: "@dataset"
  contenders: "@contenders"
  output_dir: "@output_dir"
  comparison:
    _target_: hybrid_recon.training.RankComparison
    _mode_: callable
lesion_study:
  _target_: hybrid_recon.training.LesionStudy
  dataset: "@dataset"
  contenders: "@contenders"
  output_dir: "@output_dir"
  diameters_mm: "@lesion_mm"
  contrast: "@lesion_contrast"
  seed: "@seed"

initialize: ["$bundle.configure()", "$bundle.check_options()"]
run: ["$@evaluator.run()", "$@lesion_study.run()"]
