# Compares methods on a folder of images in several contrasts (NAME-t1, NAME-t2, ...). Each runs as in inference.json.
imports: ["$import hybrid_recon.bundle as bundle"]
bundle_root: {_target_: hybrid_recon.bundle.root_of, package: dcnwpdc_bundle}
dataset_dir: null
output_dir: runs/dcnwpdc-evaluation
device: auto
weights: null  # those that ship
unet_weights: null  # give these to include a learned baseline
d5c5_weights: null
d5c5_ipdc_weights: null
tv_weight: null  # as in inference.json
# The last is tested against the others.
methods: [zero_filled, tv, dcnwpdc]
presets:  # names for sets of inference.json's keys
  strength_0: {method: dcnwpdc, strength: 0}
  strength_50: {method: dcnwpdc, strength: 0.5}

split: test
guide_contrast: t1  # the ending of the guides' names
slices_per_file: 6
accelerations: [4, 8, 12]
centre_lines: 24  # random masks count these in, and uniform masks add them on top
coils: [1]
phases: [0]  # 0 is a real object, as in the paper; 1 has the phase of a measured scan
snr: 50  # the mean signal over one coil's noise
guides: [exact]  # or registered, moved, unregistered
shift_mm: 3  # with turn_deg, how far a moved guide moves
turn_deg: 3
lesion_mm: []  # such as [3, 5, 8], to measure how much of a lesion is kept, and how much the guide's shows
lesion_contrast: 0.5
seed: 0

dataset:
  _target_: hybrid_recon.mri.GuidedCases
  dataset_dir: "@dataset_dir"
  split: "@split"
  guide_contrast: "@guide_contrast"
  slices_per_file: "@slices_per_file"
  accelerations: "@accelerations"
  centre_lines: "@centre_lines"
  coils: "@coils"
  phases: "@phases"
  snr: "@snr"
  guides: "@guides"
  shift_mm: "@shift_mm"
  turn_deg: "@turn_deg"
  seed: "@seed"
contenders:
  _target_: hybrid_recon.training.contenders
  bundle_root: "@bundle_root"
  methods: "@methods"
  presets: "@presets"
  network_method: dcnwpdc
  options:  # any keys of inference.json
    weights: "@weights"
    device: "@device"
    tv_weight: "@tv_weight"
  learned_baselines:
    unet: "@unet_weights"
    d5c5: "@d5c5_weights"
    d5c5_ipdc: "@d5c5_ipdc_weights"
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
