# Compares methods on simulated photon-counting scans of a folder of CT images. Each runs as in inference.json.
imports: ["$import hybrid_recon.bundle as bundle"]
bundle_root: {_target_: hybrid_recon.bundle.root_of, package: dir_pcct_bundle}
dataset_dir: null
output_dir: runs/dir_pcct-evaluation
device: auto
weights: null  # those that ship
# The last is tested against the others.
methods: [fdk_all_ram_lak, fdk_all_shepp_logan, fdk_all_cosine, fdk_all_hann, fdk, sirt, tv, no_texture, dir_pcct]
presets:  # names for sets of inference.json's keys
  fdk_all_ram_lak: {method: fdk, keep_every: 1, window: ram-lak}
  fdk_all_shepp_logan: {method: fdk, keep_every: 1, window: shepp-logan}
  fdk_all_cosine: {method: fdk, keep_every: 1, window: cosine}
  fdk_all_hann: {method: fdk, keep_every: 1, window: hann}
  no_texture: {method: dir_pcct, texture: false}
  strength_0: {method: dir_pcct, strength: 0}
  strength_50: {method: dir_pcct, strength: 0.5}
keep_every: 2  # for all other methods

split: test
slices_per_file: 12
photons: 20000  # for each ray, in all bins together
kvp: 120
thresholds_kev: [24, 34, 42, 51, 68]  # each bin's lower edge
gaps: true  # 2 columns in 48 are missing, and 1 pixel in 200
spread: 0  # the share of its counts that a detector column hands to each neighbour, such as 0.15
beam: cone  # or fan, parallel, helical
side: 128
views: 360
field_mm: 120  # the images are shrunk to this, the size of a limb
lesion_mm: []  # such as [2, 4, 8], to measure how much of a lesion is kept
lesion_contrast: 0.1  # 100 HU in soft tissue
seed: 0

dataset:
  _target_: hybrid_recon.ct.SpectralCases
  dataset_dir: "@dataset_dir"
  split: "@split"
  slices_per_file: "@slices_per_file"
  photons: "@photons"
  kvp: "@kvp"
  thresholds_kev: "@thresholds_kev"
  gaps: "@gaps"
  spread: "@spread"
  beam: "@beam"
  side: "@side"
  views: "@views"
  field_mm: "@field_mm"
  seed: "@seed"
contenders:
  _target_: hybrid_recon.training.contenders
  bundle_root: "@bundle_root"
  methods: "@methods"
  presets: "@presets"
  options:  # any keys of inference.json
    weights: "@weights"
    device: "@device"
    keep_every: "@keep_every"
evaluator:
  _target_: hybrid_recon.training.ComparisonEvaluator
  _requires_: "@lesion_study"  # so that its settings are checked first
  dataset: "@dataset"
  contenders: "@contenders"
  output_dir: "@output_dir"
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
