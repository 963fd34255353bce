site_name: jaxkf
site_description: "Kalman filtering in JAX: filter, sweep and fit."
strict: true
use_directory_urls: false # So that site/index.html also works without a server.
exclude_docs: tools/
watch: [README.md, jaxkf]
hooks: [docs/tools/hooks.py]
extra_css: [site.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # The site fetches nothing from other hosts.
  icon:
    logo: material/chart-bell-curve
  palette:
    primary: blue grey
    accent: deep orange
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - search.highlight
    - toc.integrate # One sidebar leaves room for code of 100 columns.

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            allow_inspection: false # Read the source, and never import JAX.
            extensions: [dataclasses, docs/tools/docstrings.py] # In this order.
            docstring_style: google
            docstring_options:
              warn_missing_types: false
              returns_multiple_items: false
              returns_named_value: false
            docstring_section_style: list
            filters: ["!^_"]
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            line_length: 80
            heading_level: 2
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            show_symbol_type_heading: true

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Gallery: experiments.md
  - Manual:
      - Models: models.md
      - What f and h may contain: functions.md
      - Named states and sensors: names.md
      - Rotations: rotations.md
      - Filters: filters.md
      - Switching models: switching.md
      - Ensemble filters: ensembles.md
      - Writing your own filter: extending.md
      - Time stamps: clocks.md
      - Frames and labels: labels.md
      - Many records: records.md
      - Diffuse priors: diffuse.md
      - Time series: series.md
      - Readings that are not Gaussian: distributions.md
      - Tuning: tuning.md
      - Posteriors: posterior.md
      - Learning online: adapting.md
      - Training a network: networks.md
      - Saving: saving.md
      - Sweeps: sweeps.md
      - GPUs, clusters and deployment: devices.md
      - Control: control.md
      - Numerics: numerics.md
      - Performance: performance.md
      - Migrating: migrating.md
  - Reference:
      - Overview: reference/index.md
      - Models: reference/models.md
      - Inference: reference/inference.md
      - Methods: reference/methods.md
      - Factored steps: reference/ud.md
      - Tuning and sweeps: reference/tuning.md
      - Diagnostics and status: reference/diagnostics.md
      - Control: reference/control.md
      - Time series: reference/series.md
      - Ready-made models: reference/systems.md
      - Plots: reference/plot.md
  - Project:
      - Architecture: architecture.md
      - Building the docs: building.md
      - Data credits: data.md
