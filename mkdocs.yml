# Zensical's settings. .ci/site gathers the pages and builds the site.
site_name: inarx
site_description: Time series of counts in Python
use_directory_urls: false
strict: true
docs_dir: build/manual

theme:
  font: false  # the system's fonts, so that a page fetches nothing from another host
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight, toc.follow]
extra_css: [docs/style.css]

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
            # Results take their methods from other modules, and the table options join a docstring at import.
            force_inspection: true
            extensions: [docs/docstrings.py]
            # A model's docstring describes its constructor, and the types are written there for a reader.
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            docstring_section_style: list
            # Beside private names, leave out those by which the package's own parts reach a model and its results.
            filters:
              - "!^_"
              - "!^(results_class|estimators|roles|rules|law_option|law_is_open|data|heading|source|laws|on|by_name)$"
              - "!^(coefficient_prefix|estimate|for_params|option_names|read_valid|reconsider|restrict|rules_and_sizes)$"
              - "!^(search|search_from|term_restrictions|valid_point|with_dispersion|with_law|with_plain_law|with_notes)$"
              - "!^(cautions|estimates|fitted_model|in_sample|misfits|model_to_refit|uncertainty|free_space|intervals)$"
              - "!^(complete_misfit|conditional_means|critical_value|extra_tables|fitted_lags|parameter_groups)$"
            heading_level: 3
            merge_init_into_class: true
            show_bases: false
            show_attribute_values: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Home: README.md
  - docs/start.md
  - One series:
      - docs/data.md
      - docs/dates.md
      - docs/formulas.md
      - docs/fitting.md
      - docs/checking.md
      - docs/choosing.md
      - docs/forecasts.md
      - docs/backtests.md
      - docs/policy.md
      - docs/monitoring.md
      - docs/nowcasting.md
      - docs/saving.md
  - Many series:
      - docs/command-line.md
      - docs/many-series.md
      - docs/decisions.md
      - docs/panel-model.md
      - docs/adapters.md
  - Models:
      - docs/unobserved-components.md
      - docs/inar.md
      - docs/ingarch.md
      - docs/glarma.md
      - docs/zmginar.md
      - docs/brcinar.md
      - docs/endemic-epidemic.md
      - docs/poisson.md
      - docs/arma.md
      - docs/laws.md
  - Reference:
      - docs/api.md
      - docs/statsmodels.md
      - docs/coming-from-r.md
      - docs/evidence.md
      - docs/speed.md
      - docs/extending.md
      - CONTRIBUTING.md
      - benchmarks/README.md
      - CHANGELOG.md
