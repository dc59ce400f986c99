# Compares methods on a simulated breathing abdomen, and on the dynamic series of a folder, if one is given.
# Each method runs as in inference.json.
imports: ["$import hybrid_recon.bundle as bundle"]
bundle_root: {_target_: hybrid_recon.bundle.root_of, package: dip_multitasking_bundle}
dataset_dir: null
output_dir: runs/dip_multitasking-evaluation
device: auto
weights: null  # those that ship, for the supervised network
rank: null  # these three are as in inference.json
iterations: null
tv_weight: null
# The last is tested against the others.
methods: [zero_filled, supervised, admm_tv, dip]
presets:  # names for sets of inference.json's keys
  admm_tv_weak: {method: admm_tv, tv_weight: 0.2}
  admm_tv_strong: {method: admm_tv, tv_weight: 0.7}
  admm_tv_stronger: {method: admm_tv, tv_weight: 1.3}
  strength_0: {method: dip, strength: 0}
  strength_50: {method: dip, strength: 0.5}

split: test
abdomens: 1  # simulated; each split has its own
shape: [96, 64, 32]
frames: 60
acceleration: 20  # of each frame
series_acceleration: 10  # of each frame of the folder's series
coils: 8
snr: 20  # the mean signal over one coil's noise
lesion_mm: []  # such as [8, 12, 20], to measure how much of a lesion is kept
lesion_contrast: 0.5
seed: 0

dataset:
  _target_: hybrid_recon.mri.DynamicCases
  dataset_dir: "@dataset_dir"
  split: "@split"
  abdomens: "@abdomens"
  shape: "@shape"
  frames: "@frames"
  acceleration: "@acceleration"
  series_acceleration: "@series_acceleration"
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
    rank: "@rank"
    iterations: "@iterations"
    tv_weight: "@tv_weight"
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
