# What each option of an inference.json means. Its default comes from the config.
all:
  input: A scan, a folder of scans, or a list such as `"[a.h5, b.h5]"`. Without it, an example runs.
  dataset_dir: MONAI's name for `input`.
  output_dir: Where each scan's folder goes.
  output_format: "`dicom`, `tiff` or `zarr` writes that format as well."
  reference_dicom: A DICOM file or series whose patient and study the output joins.
  overwrite: Also redoes the scans that are up to date.
  method, baseline: The method to run, and the classical one to test it against. The model card lists them.
  weights: Other weights than those that ship, or a training checkpoint.
  model: The network that those weights are for.
  strength: From 1, smooth, down to 0, faithful to the data and its noise.
  device: "`cpu`, `cuda` or `cuda:N`."
  verify: Also tests the method on [withheld measurements](fidelity.md#withheld-measurements).
  probe, probe_at, probe_mm, probe_contrast: Also tries [virtual lesions](fidelity.md#what-would-survive), at a place, size and contrast of your choice.
  residual_tolerance: The share of the data that may stay unexplained.
  complex: Also writes the phase of an MR image.
  postprocessing: MONAI transforms for the image.
  handlers: MONAI handlers for the run.
  fast_convolutions: False runs the network in plain torch.
slabs:
  slab_slices: The most slices in a slab of a parallel or fan beam; up to 48 by default.
  patch: The largest (z, y, x) that the network takes at once.
  ensemble, early_ensemble: How many flips the network is averaged over, in the last iteration and before it.
  keep_every, dose: Use only every nth view, or that share of the photons, to try a faster scan.
acs:
  wavelet_weight, prior_weight: λ₁ and λ₂, in units of the noise. Lower the second to lean less on the network.
  keep_measured: Keeps the measured samples, and their noise. False is smoother, but loses what the coil maps miss.
  correct_motion: Undoes one movement in each 2D slice.
  together: Lets echoes or frames with different masks, or the planes of a 3D Cartesian scan, see each other.
  mask: Undersamples the scan first, by `random_1d`, `uniform_1d`, `random_2d`, `uniform_2d`, `fastmri_random` or an array's file.
  acceleration, centre_lines: Of that mask.
  virtual_coils: The most channels that coil compression keeps.
  map_sets: 1 turns off the second set of coil maps, which is for anatomy that folds in.
dcnwpdc:
  guide: The image of the other contrast, unless the description names it.
  register: False trusts the guide's header.
  tv_weight, tv_iterations: Of total variation, with bright tissue at 1.
  keep_measured, correct_motion, virtual_coils: As for ACS.
deep_ir:
  window, cutoff: The filter of FBP; or `ram-lak`, `shepp-logan`, `cosine`, `hamming`.
  ir_iterations: Of plain iterative reconstruction.
  mbir_weight, mbir_iterations: Of MBIR, with the weight in units of the noise.
dip_multitasking:
  rank: The number of temporal components. By default the data gives it.
  readouts_per_frame: Cuts one run of spokes or spiral arms into frames.
  iterations, learning_rate: Of the fit.
  withheld, patience: The share of the readouts that decides when to stop, and how many iterations to wait.
  jitter: The noise on the network's input, as a multiple of the scan's. More is smoother.
  lesion_share: The share of the voxels that get a virtual lesion during the fit. Less keeps less of a real one.
  tv_weight, tv_iterations: Of ADMM-TV, with the weight in units of the noise.
  virtual_coils: The most channels that coil compression keeps.
dir_pcct:
  materials: What to map, in order of priority. Any name or formula that xraydb knows will do, such as `gold`.
  non_negative: False lets the maps go below zero, which is noisier but unbiased.
  texture: False leaves the texture network out.
  window, cutoff: The filter of FDK.
  sirt_iterations: Of SIRT.
  tv_weight, tv_iterations: Of total variation, with the weight in units of the noise.
hyper_dpr:
  fusion: The networks' share in each block; the weights' own is 0.6. More is smoother.
  blocks: Each block's `iterations`, `subsets` and `network`.
  iterations, subsets, filter_mm: Of plain OSEM, and the width of its Gaussian filter.
  beta, gamma, passes: The relative-difference prior's weight, how much it spares edges, and its passes over the data. This β is the same in any units, and is not a vendor's. Raise it for fewer counts.
  seconds, fraction: Use only so much of the scan, or that share of its counts.
  frames: Cuts list mode into frames of so many seconds, or of each length in a list.
pd_unet:
  keep_every: Uses only every nth view, to try a sparser scan.
  window: The filter of FBP and gridding.
  tv_weight, tv_iterations: Of total variation, with bright tissue at 1. By default the weight is half the noise.
