site_name: torchtv
site_description: Total-variation image restoration as differentiable PyTorch operators and solvers
use_directory_urls: false
validation:
  anchors: warn
  omitted_files: warn

theme:
  name: material
  font: false  # web fonts would need a network
  features: [content.code.copy, navigation.footer, navigation.tabs, search.highlight]

extra_css: [style.css]
extra:
  polyfills: [search/from_disk.js]  # written by the hooks
hooks: [scripts/manual/hooks.py]

markdown_extensions:
  - tables
  - toc: { permalink: true }
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: { warnings: false }
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 2
            merge_init_into_class: true
            overloads_only: false
            separate_signature: true
            show_bases: false
            show_overloads: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Start:
      - index.md
      - install.md
      - start.md
      - total-variation.md
  - Tasks:
      - tasks/denoise.md
      - tasks/deblur.md
      - tasks/blind.md
      - tasks/inpaint.md
      - tasks/demosaic.md
      - tasks/resample.md
      - tasks/zoom.md
      - tasks/combine.md
      - tasks/dejpeg.md
      - tasks/decompose.md
      - tasks/restore.md
  - Guides:
      - users/photography.md
      - users/microscopy.md
      - users/astronomy.md
      - users/mri.md
      - users/ct.md
      - users/surveys.md
      - users/command-line.md
      - users/large-images.md
      - users/gpu.md
      - users/ecosystem.md
  - Learning:
      - users/learning.md
      - users/learned-prior.md
      - users/tuning.md
      - users/training.md
      - users/no-ground-truth.md
      - users/unrolled-solvers.md
      - users/instruments.md
  - Concepts:
      - concepts/conventions.md
      - concepts/regularisers.md
      - concepts/weights.md
      - concepts/constraints.md
      - concepts/solvers.md
      - concepts/gradients.md
      - concepts/operators.md
      - concepts/files.md
      - glossary.md
  - Evidence:
      - benchmarks.md
      - papers/trotter.md
      - papers/almansa.md
      - papers/splines.md
      - papers/weiss.md
      - papers/jung.md
      - bibliography.md
  - Develop:
      - architecture.md
      - extending.md
  # scripts/manual/hooks.py adds the reference.
