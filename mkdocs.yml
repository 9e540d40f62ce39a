# Read by Zensical. Build with `make docs`, which first writes docs/notebooks/ and the font.
site_name: jaxda
site_description: Ensemble and particle filters with adaptive tempering, in JAX
theme:
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.tabs]
exclude_docs: /_builder/
extra_css: [assets/manual.css]
extra:
  polyfills: [assets/iframe-worker.js]
validation:
  absolute_links: relative_to_docs
markdown_extensions:
  - admonition
  - attr_list
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}
  - docs._builder.citations
  - docs._builder.mathematics
plugins:
  - search
  - offline  # site/index.html opens without a server
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs._builder.signatures]
            docstring_style: google
            docstring_section_style: list
            heading_level: 2
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            filters: ["!^_", "!^ranges$"]
nav:
  - Guide:
      - index.md
      - choosing.md
      - your-model.md
      - real-data.md
      - fields.md
      - observations.md
      - diagnostics.md
      - long-runs.md
      - tuning.md
      - devices.md
      - migrating.md
  - Methods:
      - tempering.md
      - localization.md
      - remedies.md
      - more-methods.md
      - learning.md
      - transport.md
      - gradients.md
      - models.md
  - Notebooks:
      - notebooks/nile.md
      - notebooks/co2.md
      - notebooks/influenza.md
      - notebooks/lynx-hare.md
      - notebooks/tempering.md
      - notebooks/many-seeds.md
      - notebooks/tuning.md
      - notebooks/learning.md
      - notebooks/ocean.md
      - notebooks/atmosphere.md
  - Results:
      - accuracy.md
      - speed.md
      - paper.md
      - reproduce.md
  - Extending:
      - your-filter.md
      - contributing.md
  - Reference:
      - reference/running.md
      - reference/problem.md
      - reference/data.md
      - reference/filters.md
      - reference/more-methods.md
      - reference/localization.md
      - reference/tempering.md
      - reference/remedies.md
      - reference/transport.md
      - reference/tuning.md
      - reference/learning.md
      - reference/scores.md
      - reference/plot.md
      - reference/models.md
      - reference/experiments.md
      - reference/extending.md
      - glossary.md
      - bibliography.md
