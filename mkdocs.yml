site_name: mtjax
nav:
  - index.md
  - choosing.md
  - clutter.md
  - wideband.md
  - rolling.md
  - discriminant.md
  - time_series.md
  - monitoring.md
  - calibration.md
  - files.md
  - benchmark.md
  - method.md
  - searches.md
  - families.md
  - tuning.md
  - results.md
  - corrections.md
  - performance.md
  - architecture.md
  - reference.md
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
