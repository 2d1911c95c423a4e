site_name: clusterrct
strict: true
use_directory_urls: false
exclude_docs: "*.py"
theme:
  name: readthedocs
  highlightjs: false
hooks: [docs/site_hooks.py]
extra_css: [site.css]
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warnings: false}
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            filters: ["!^_"]
markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences
nav:
  - index.md
  - choosing.md
  - inputs.md
  - files.md
  - periods.md
  - few-clusters.md
  - health.md
  - statistician.md
  - missing.md
  - outcomes.md
  - instruments.md
  - spillovers.md
  - distributions.md
  - tables.md
  - plots.md
  - reports.md
  - rct-yes.md
  - command-line.md
  - planning.md
  - large-data.md
  - coming-from.md
  - methods.md
  - validation.md
  - api.md
  - architecture.md
