# Compares methods on simulated scans of a folder of PET images with inserted lesions, and of a NEMA-like phantom.
# Each method runs as in inference.json.
imports: ["$import hybrid_recon.bundle as bundle"]
bundle_root: {_target_: hybrid_recon.bundle.root_of, package: hyper_dpr_bundle}
dataset_dir: null
output_dir: runs/hyper_dpr-evaluation
device: auto
weights: null  # those that ship
fusion: null  # as in inference.json
filter_mm: null
methods: [osem, rdp, osem_denoiser, hyper_dpr]
presets:  # names for sets of inference.json's keys, with which methods can be set to equal noise
  osem_unfiltered: {method: osem, filter_mm: 0}
  rdp_heavier: {method: rdp, beta: 0.003}
  osem_denoiser_60: {method: osem_denoiser, fusion: 0.6}
  osem_denoiser_80: {method: osem_denoiser, fusion: 0.8}
  hyper_dpr_80: {method: hyper_dpr, fusion: 0.8}
  strength_0: {method: hyper_dpr, strength: 0}
  strength_50: {method: hyper_dpr, strength: 0.5}

split: test
kinds: [pet]  # with ct, activity phantoms are built on the CT volumes too
most_files: null  # only the largest so many
seconds: [120, 90, 60, 40, 30]  # shorter scans are thinned from the longest
counts_per_plane: 400000  # trues, in the longest scan
psf_fwhm_mm: 5
tof_fwhm_ps: 0  # 0 is without time of flight
smoothing_mm: 6  # of the images, before they serve as the truth
lesion_mm: [6, 8, 10, 12, 14, 20, 28]
lesions_per_size: 10
contrast: 4  # a lesion's uptake over that of contrast_to
contrast_to: liver  # or surroundings
nema: true  # adds a torso phantom with six spheres at 4:1
seed: 0

dataset:
  _target_: hybrid_recon.pet.PetCases
  dataset_dir: "@dataset_dir"
  split: "@split"
  kinds: "@kinds"
  seconds: "@seconds"
  counts_per_plane: "@counts_per_plane"
  psf_fwhm_mm: "@psf_fwhm_mm"
  tof_fwhm_ps: "@tof_fwhm_ps"
  smoothing_mm: "@smoothing_mm"
  lesion_mm: "@lesion_mm"
  lesions_per_size: "@lesions_per_size"
  contrast: "@contrast"
  contrast_to: "@contrast_to"
  nema: "@nema"
  most_files: "@most_files"
  seed: "@seed"
evaluator:
  _target_: hybrid_recon.training.ComparisonEvaluator
  dataset: "@dataset"
  contenders:
    _target_: hybrid_recon.training.contenders
    bundle_root: "@bundle_root"
    methods: "@methods"
    presets: "@presets"
    options:  # any keys of inference.json
      weights: "@weights"
      device: "@device"
      fusion: "@fusion"
      filter_mm: "@filter_mm"
  comparison:
    _target_: hybrid_recon.pet.PetComparison
    _mode_: callable
  output_dir: "@output_dir"

initialize: ["$bundle.configure()", "$bundle.check_options()"]
run: ["$@evaluator.run()"]
