site_name: constrax
use_directory_urls: false  # So that the site also opens from the file system.
strict: true
hooks: [docs/hooks.py]
exclude_docs: "*.py\n__pycache__/"
extra_css: [style.css]
watch: [README.md, constrax, notebooks]

# A page or notebook that is not listed here joins the end of Guides or Examples.
nav:
  - Home: index.md
  - Guides:
      - choosing.md
      - training.md
      - recipes.md
      - language_model.md
      - constraints.md
      - rates.md
      - new_data.md
      - shapes.md
      - regions.md
      - proofs.md
      - indexed.md
      - sets.md
      - minimize.md
      - layers.md
      - running.md
      - optax.md
      - scaling.md
  - Examples:
      - notebooks/penalty_weights.md
      - notebooks/fair_network.md
      - notebooks/calibrated_lattice.md
      - notebooks/everywhere.md
      - notebooks/million_constraints.md
      - notebooks/constraint_layers.md
      - notebooks/hyperparameter_grid.md
  - The papers:
      - algorithms.md
      - baselines.md
      - problems.md
      - reproductions.md
      - notebooks/light_touch.md
      - notebooks/epro_sgd.md
      - notebooks/clipped_ogd.md
      - notebooks/sasc.md
      - notebooks/unixgrad.md
      - data.md
  - API: []  # One page for each public module, from its `__all__`.
  - Measurements:
      - performance.md
      - accuracy.md
  - Contributing:
      - contributing.md
      - solver.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # Web fonts would be fetched from the network.
  palette:
    primary: blue grey
  features: [content.code.copy, navigation.footer, navigation.tabs, search.highlight]

markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.magiclink
  - pymdownx.superfences

plugins:
  - search:
      separator: '[\s\-_.,:()]+'
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, returns_multiple_items: false}
            filters: ["!^_"]
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_symbol_type_heading: true
