site_name: kalmanac
site_description: A workbench for Kalman filters
exclude_docs: "*.py"
hooks: [docs/hooks.py, docs/api_hook.py]

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.highlight: {use_pygments: true}
  - pymdownx.superfences

validation:
  omitted_files: warn
  anchors: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            filters: ["!^_"]
            inherited_members: true

nav:
  - index.md
  - tutorial.md
  - Describe:
      - models.md
      - building-blocks.md
      - nonlinear.md
      - functions.md
      - sensors.md
  - Estimate:
      - filtering.md
      - forms.md
      - online.md
      - adaptive.md
      - imm.md
  - Check and mend:
      - diagnosis.md
      - tuning.md
      - gallery.md
      - innovation-tests.md
      - monitor.md
      - allan.md
      - reports.md
  - Fit and forecast:
      - identification.md
      - forecasting.md
  - Design and deploy:
      - design.md
      - design-study.md
      - export.md
  - Navigate:
      - attitude.md
      - track.md
      - navigation.md
  - Reference:
      - logs.md
      - model-file.md
      - formulas.md
      - commands.md
      - api.md
      - migrating.md
      - performance.md
      - architecture.md
