# Compares methods on a folder of magnitude images or of fully sampled scans. Each runs as in inference.json.
imports: ["$import hybrid_recon.bundle as bundle"]
bundle_root: {_target_: hybrid_recon.bundle.root_of, package: acs_bundle}
dataset_dir: null
output_dir: runs/acs-evaluation
device: auto
weights: null  # those that ship
modl_weights: null  # give these to include a learned baseline
varnet_weights: null
keep_measured: true
# The last is tested against the others.
methods: [zero_filled, parallel_imaging, compressed_sensing, network, parallel_imaging_network, acs]
presets:  # names for sets of inference.json's keys
  strength_0: {method: acs, strength: 0}
  strength_50: {method: acs, strength: 0.5}

split: test
kinds: [mri]
slices_per_file: 4
most_files: null  # only the largest so many
masks: [random_1d]  # patterns, or files of your own
fastmri_metrics: false  # also scores whole volumes of raw scans as that challenge does
accelerations: [2, 4, 8]
centre_lines: 24  # random masks count these in, and uniform masks add them on top
coils: 8
snr: [15, 60]  # the mean signal over one coil's noise
lesion_mm: []  # such as [3, 5, 8], to measure how much of a lesion is kept
lesion_contrast: 0.5
seed: 0

dataset:
  _target_: hybrid_recon.mri.EvaluationCases
  dataset_dir: "@dataset_dir"
  split: "@split"
  kinds: "@kinds"
  slices_per_file: "@slices_per_file"
  most_files: "@most_files"
  masks: "@masks"
  accelerations: "@accelerations"
  centre_lines: "@centre_lines"
  coils: "@coils"
  snr: "@snr"
  seed: "@seed"
contenders:
  _target_: hybrid_recon.training.contenders
  bundle_root: "@bundle_root"
  methods: "@methods"
  presets: "@presets"
  options:  # any keys of inference.json
    weights: "@weights"
    device: "@device"
    keep_measured: "@keep_measured"
  learned_baselines:
    modl: "@modl_weights"
    varnet: "@varnet_weights"
evaluator:
  _target_: hybrid_recon.training.ComparisonEvaluator
  _requires_: ["@lesion_study", "@volume_scores"]  # so that their settings are checked first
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
volume_scores:
  _target_: hybrid_recon.mri.VolumeScores
  enabled: "@fastmri_metrics"
  dataset_dir: "@dataset_dir"
  split: "@split"
  masks: "@masks"
  accelerations: "@accelerations"
  centre_lines: "@centre_lines"
  contenders: "@contenders"
  output_dir: "@output_dir"

initialize: ["$bundle.configure()", "$bundle.check_options()"]
run: ["$@evaluator.run()", "$@lesion_study.run()", "$@volume_scores.run()"]
