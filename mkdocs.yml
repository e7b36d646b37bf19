site_name: tntf-torch
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
extra_css: [tables.css]
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            merge_init_into_class: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_overloads: false
            docstring_section_style: list
markdown_extensions:
  - pymdownx.superfences
nav:
  - index.md
  - Tasks:
      - photographs.md
      - science.md
      - volumes.md
      - command-line.md
      - layers.md
      - research.md
      - training.md
      - troubleshooting.md
  - Look-up:
      - interface.md
      - reference.md
      - real-pictures.md
      - kernels.md
      - no-kernel.md
      - formats.md
      - gradients.md
      - back-ends.md
      - method.md
      - benchmarks.md
      - comparison.md
      - upgrading.md
      - contributing.md
