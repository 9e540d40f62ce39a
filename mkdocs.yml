site_name: jaxda
site_description: Ensemble and particle filters with adaptive tempering, in JAX
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: google
            heading_level: 3
            merge_init_into_class: true
            separate_signature: false
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            filters: ["!^_", "!^ranges$", "!^update$"]
nav:
  - Getting started: index.md
  - Using it:
      - choosing.md
      - your-model.md
      - real-data.md
      - diagnostics.md
      - long-runs.md
      - tuning.md
      - devices.md
      - migrating.md
  - Methods:
      - tempering.md
      - localization.md
      - remedies.md
      - transport.md
      - gradients.md
      - your-filter.md
  - Results:
      - accuracy.md
      - speed.md
      - paper.md
      - reproduce.md
      - models.md
  - Reference:
      - api.md
      - contributing.md
