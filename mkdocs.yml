site_name: torchsem
use_directory_urls: false  # so that the pages open from the disk
theme:
  name: readthedocs
  highlightjs: false  # It would be fetched from the network.
markdown_extensions: [tables, fenced_code]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            inherited_members: true
            merge_init_into_class: true
            members_order: source
            filters: ["!^_"]
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
nav:
  - index.md
  - Tutorials: [tutorial-training.md, tutorial-survey.md, tutorial-methods.md]
  - Analyses:
      - models.md
      - fitting.md
      - exploratory.md
      - findings.md
      - reports.md
      - means.md
      - groups.md
      - missing.md
      - ordinal.md
      - penalties.md
      - command-line.md
      - from-lavaan.md
  - In a network: [training.md, distributions.md, lightning.md]
  - Methods:
      - mdsem.md
      - studies.md
      - method.md
      - solver.md
      - simulations.md
      - performance.md
      - conformance.md
  - Reference: [api.md, layers.md]
