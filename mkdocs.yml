# The manual as a site: pip install ".[docs]", and then mkdocs serve or mkdocs build.
site_name: inarx
site_description: Time series of counts in Python
use_directory_urls: false
strict: true
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/

theme:
  name: material
  font: false  # the system's fonts, so that a page fetches nothing from another host
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight, toc.follow]
extra_css: [style.css]

validation:
  links:
    anchors: warn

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
          options:
            docstring_style: numpy
            # A model's docstring describes its constructor, and the types are written there for a reader.
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            merge_init_into_class: true
            show_bases: false
            show_attribute_values: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

# A page that is not named here is listed last, under "More".
nav:
  - Home: index.md
  - One series:
      - data.md
      - dates.md
      - formulas.md
      - fitting.md
      - checking.md
      - choosing.md
      - forecasts.md
      - backtests.md
      - policy.md
      - monitoring.md
      - nowcasting.md
      - saving.md
  - Many series:
      - command-line.md
      - many-series.md
      - decisions.md
      - panel-model.md
      - adapters.md
  - Models:
      - unobserved-components.md
      - inar.md
      - ingarch.md
      - glarma.md
      - zmginar.md
      - brcinar.md
      - endemic-epidemic.md
      - poisson.md
      - arma.md
      - laws.md
  - Reference:
      - api.md
      - statsmodels.md
      - coming-from-r.md
      - evidence.md
      - speed.md
      - extending.md
