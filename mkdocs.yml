site_name: hybrid-recon
site_dir: dist/site
use_directory_urls: false  # so that it also opens from a folder
hooks: [scripts/manual/hooks.py]
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - pymdownx.superfences
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [common]
          options:
            show_root_heading: true
            show_source: false
            merge_init_into_class: true
            docstring_options: {warnings: false}  # One entry may describe several arguments.
nav:
  - README.md
  - Tutorials:
      - docs/tutorials/mri.md
      - docs/tutorials/ct.md
      - docs/tutorials/pet.md
      - docs/tutorials/training.md
      - docs/tutorials/method.md
  - Using it:
      - docs/running.md
      - docs/fidelity.md
      - docs/troubleshooting.md
      - docs/results.md
      - docs/deploying.md
      - docs/speed.md
      - docs/training.md
      - docs/data.md
  - Inputs:
      - docs/inputs.md
      - docs/mri-inputs.md
      - docs/ct-inputs.md
      - docs/ct-corrections.md
      - docs/pet-inputs.md
  - Model cards:
      - ACS: bundles/acs/docs/README.md
      - DCNwPDC: bundles/dcnwpdc/docs/README.md
      - DIP multitasking: bundles/dip_multitasking/docs/README.md
      - PD-UNet: bundles/pd_unet/docs/README.md
      - Deep IR: bundles/deep_ir/docs/README.md
      - DIR-PCCT: bundles/dir_pcct/docs/README.md
      - HYPER DPR: bundles/hyper_dpr/docs/README.md
  - Programming:
      - docs/library.md
      - docs/extending.md
      - docs/api.md
      - docs/glossary.md
      - CONTRIBUTING.md
