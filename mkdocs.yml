site_name: jensbf
site_description: Ensemble data assimilation in JAX
# Links then have the same shape as in the Markdown.
use_directory_urls: false

theme:
  name: material
  font: false
  features: [navigation.tabs, toc.integrate, navigation.footer, content.code.copy, search.highlight]
extra_css: [manual.css]
hooks: [scripts/manual/hooks.py]
watch: [jensbf]

validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [scripts/manual/modules.py]
            docstring_options: {warnings: false}
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 80
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_source: false

nav:
  - Start:
      - Introduction: index.md
      - Tutorial: tutorial.md
      - Which filter?: which-filter.md
      - Notebooks: examples.md
      - Glossary: glossary.md
  - How-to:
      - Write a model: how-to/model.md
      - Prepare your data: how-to/data.md
      - Labels and dates: how-to/labels.md
      - Positive quantities and counts: how-to/noise.md
      - Reconstruct and forecast: how-to/forecast.md
      - Check against real data: how-to/verify.md
      - Estimate parameters: how-to/parameters.md
      - Fit by maximum likelihood: how-to/fit.md
      - Grids and stations: how-to/grids.md
      - Localize a large problem: how-to/localize.md
      - Many towns or patients: how-to/blocks.md
      - External simulators: how-to/simulator.md
      - Calibrate a costly model: how-to/calibrate.md
      - Compare and tune filters: how-to/sweep.md
      - Long runs and checkpoints: how-to/long-runs.md
      - jit, GPUs and devices: how-to/devices.md
      - Write your own filter: how-to/new-filter.md
  - Troubleshooting: troubleshooting.md
  - Reference:
      - Conventions: conventions.md
      - reference/calls.md
      - reference/models.md
      - reference/filters.md
      - reference/fields.md
      - reference/studies.md
      - reference/plots.md
      - reference/benchmarks.md
      - reference/kernels.md
      - reference/formats.md
  - Methods and evidence:
      - Methods:
          - Filtering and Kalman updates: methods/kalman.md
          - EnSBF: methods/ensbf.md
          - methods/hybrid-bridge.md
          - methods/look-back.md
          - methods/localization.md
          - methods/smoothing.md
          - methods/estimation.md
          - methods/calibration.md
          - methods/verification.md
          - methods/checks.md
          - architecture.md
      - Evidence:
          - methods/audit.md
          - methods/benchmarks.md
          - methods/performance.md
          - methods/paper.md
