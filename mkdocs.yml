site_name: mtjax
nav:
  - index.md
  - The method in JAX:
      - method.md
      - searches.md
      - families.md
      - tuning.md
      - calibration.md
      - judging.md
      - results.md
      - corrections.md
      - performance.md
  - Recordings:
      - choosing.md
      - rolling.md
      - clutter.md
      - wideband.md
      - discriminant.md
      - time_series.md
      - monitoring.md
      - benchmark.md
  - Reference:
      - files.md
      - reference.md
      - architecture.md
exclude_docs: |
  *.py
  __pycache__
validation:
  anchors: warn
theme:
  name: readthedocs
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            extensions: [docs/hide_internal.py]
            inherited_members: true
            show_bases: false
            show_root_heading: true
            show_source: false
