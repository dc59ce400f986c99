# Compares methods on simulated scans of a folder of CT images, and then on a low-contrast phantom.
# Each method runs as in inference.json.
imports: ["$import hybrid_recon.bundle as bundle"]
bundle_root: {_target_: hybrid_recon.bundle.root_of, package: deep_ir_bundle}
dataset_dir: null
output_dir: runs/deep_ir-evaluation
device: auto
weights: null  # those that ship
strength: null  # as in inference.json
# The last is tested against the others.
methods: [fbp_ram_lak, fbp_shepp_logan, fbp_cosine, fbp_hann, ir, mbir, fbp_denoiser, deep_ir]
presets:  # names for sets of inference.json's keys
  fbp_ram_lak: {method: fbp, window: ram-lak}
  fbp_shepp_logan: {method: fbp, window: shepp-logan}
  fbp_cosine: {method: fbp, window: cosine}
  fbp_hann: {method: fbp, window: hann}
  smooth_weights: {method: deep_ir, weights: "$str(@bundle_root) + '/models/model_smooth.pt'"}
  strength_0: {method: deep_ir, strength: 0}
  strength_50: {method: deep_ir, strength: 0.5}
options:  # any keys of inference.json, for all methods
  weights: "@weights"
  device: "@device"
  strength: "@strength"

split: test
slices_per_file: 16
most_files: null  # only the largest
photons: [10000, 100000]  # for each ray
electronic_noise: 3  # in counts
spread: 0  # the share of its light that a detector column hands to each neighbour, such as 0.15
beam: fan  # or parallel, cone, helical
side: 256
views: 360
lesion_mm: []  # such as [3, 6, 12], to measure how much of a lesion is kept
lesion_contrast: 0.1  # 100 HU in soft tissue
detectable_lesions: 0  # such as 30 a case, to measure how much is kept of lesions that the data shows plainly
detectability: [5, 7]  # their d'
seed: 0

study_methods: [fbp_ram_lak, deep_ir]  # the first, at the full dose, is the reference
study_photons: 1000000  # the full dose, at which FBP has about a clinical scan's noise
study_doses: [0.1, 0.25, 0.5]
study_scans: 10  # at each dose; 0 leaves the study out
study_slices: 16

dataset:
  _target_: hybrid_recon.ct.LowDoseCases
  dataset_dir: "@dataset_dir"
  split: "@split"
  slices_per_file: "@slices_per_file"
  photons: "@photons"
  electronic_noise: "@electronic_noise"
  spread: "@spread"
  beam: "@beam"
  side: "@side"
  views: "@views"
  most_files: "@most_files"
  seed: "@seed"
evaluator:
  _target_: hybrid_recon.training.ComparisonEvaluator
  _requires_: ["@study", "@lesion_study", "@detectability_study"]  # so that their settings are checked first
  dataset: "@dataset"
  contenders:
    _target_: hybrid_recon.training.contenders
    bundle_root: "@bundle_root"
    methods: "@methods"
    presets: "@presets"
    options: "@options"
  output_dir: "@output_dir"
study:
  _target_: hybrid_recon.ct.LowContrastStudy
  contenders:
    _target_: hybrid_recon.training.contenders
    bundle_root: "@bundle_root"
    methods: "@study_methods"
    presets: "@presets"
    options: "@options"
  output_dir: "@output_dir"
  photons: "@study_photons"
  electronic_noise: "@electronic_noise"
  doses: "@study_doses"
  scans: "@study_scans"
  slices: "@study_slices"
  seed: "@seed"
lesion_study:
  _target_: hybrid_recon.training.LesionStudy
  dataset: "@dataset"
  contenders: "@evaluator::contenders"
  output_dir: "@output_dir"
  diameters_mm: "@lesion_mm"
  contrast: "@lesion_contrast"
  seed: "@seed"

detectability_study:
  _target_: hybrid_recon.ct.DetectabilityStudy
  dataset: "@dataset"
  contenders: "@evaluator::contenders"
  output_dir: "@output_dir"
  lesions: "@detectable_lesions"
  detectability: "@detectability"
  seed: "@seed"
initialize: ["$bundle.configure()", "$bundle.check_options()"]
run: ["$@evaluator.run()", "$@study.run()", "$@lesion_study.run()", "$@detectability_study.run()"]
