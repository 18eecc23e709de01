site_name: spmjax
site_description: Simulate, analyse and fit structured population models from one description.
site_dir: build/site
strict: true
use_directory_urls: false  # So that the built site can be opened without a server.
hooks: [.ci/site_pages.py]
validation:
  links: {anchors: warn, unrecognized_links: warn}
  nav: {omitted_files: warn}

theme:
  name: material
  font: false
  palette: {primary: teal, accent: deep orange}
  features: [navigation.tabs, navigation.footer, content.code.copy, search.highlight]

markdown_extensions:
  - tables
  - toc: {permalink: true, toc_depth: 2}
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_section_style: list
            docstring_options: {warnings: false}
            extensions: [.ci/site_pages.py]
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

# The hook adds the notebooks and the reference.
nav:
  - Start:
      - index.md
      - guides/fisheries.md
      - guides/cells.md
      - guides/ecology.md
  - Models:
      - models.md
      - classes.md
      - thresholds.md
      - pulses.md
      - delays.md
      - interactions.md
      - spread.md
      - gallery.md
      - matrices.md
      - diffusion.md
  - Simulate and analyse:
      - accuracy.md
      - schemes.md
      - ensembles.md
      - jax.md
      - individuals.md
      - random-years.md
      - analysis.md
      - demography.md
      - pictures.md
      - saving.md
  - Data:
      - reading.md
      - recipes.md
      - fitting.md
      - data.md
      - records.md
      - uncertainty.md
      - forecasts.md
      - real-data.md
  - About:
      - limits.md
      - speed.md
      - architecture.md
