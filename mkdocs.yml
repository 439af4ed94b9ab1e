site_name: mqdist
site_description: What drives intraday volatility, across a universe of assets
theme:
  name: material
  font: false
exclude_docs: "*.py"
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions: [tables, pymdownx.superfences, { toc: { permalink: true } }]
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
  - Guide:
      - catalog.md
      - data.md
      - bar-store.md
      - kernels.md
      - reading-the-kernels.md
      - forecasts.md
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
