# The manual, as Zensical builds it.
site_name: mqdist
site_description: What drives intraday volatility, across a universe of assets
use_directory_urls: false  # so that the built site opens from a disk
theme:
  font: false
extra_css: [equations.css]
exclude_docs: |
  *.py
  __pycache__/
validation:
  not_found: warn
  anchors: warn
markdown_extensions:
  - tables
  - toc: { permalink: true }
  - pymdownx.highlight
  - pymdownx.superfences:
      custom_fences: [{ name: math, class: math }]
  - docs.typeset  # found only through `python -m zensical`
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            heading_level: 3
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - tutorial.md
  - model.md
  - design.md
  - Guide:
      - catalog.md
      - data.md
      - daily.md
      - bar-store.md
      - kernels.md
      - reading-the-kernels.md
      - forecasts.md
      - pooling.md
      - covariances.md
      - plots.md
      - operations.md
      - upgrading.md
  - Background:
      - method.md
      - performance.md
      - events.md
      - reproduce.md
      - glossary.md
  - api.md
