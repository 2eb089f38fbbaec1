site_name: torchsem
use_directory_urls: false  # so that the pages open from the disk
exclude_docs: |
  *.py
  __pycache__
theme:
  name: material
  font: false  # It would be fetched from the network.
  palette: {primary: blue grey}
  features: [content.code.copy, navigation.footer, navigation.sections]
validation:
  anchors: warn  # With --strict, a link to a missing section fails the build.
extra_css: [extra.css]
hooks: [docs/typeset.py]
markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
  - toc: {permalink: true, toc_depth: 3}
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
  - Home: index.md
  - Start:
      - Train a network: tutorial-training.md
      - Analyse a survey: tutorial-survey.md
      - Compare methods: tutorial-methods.md
      - recipes.md
      - glossary.md
  - Analyses:
      - models.md
      - fitting.md
      - findings.md
      - comparing.md
      - exploratory.md
      - scales.md
      - reports.md
      - means.md
      - groups.md
      - invariance.md
      - missing.md
      - ordinal.md
      - items.md
      - levels.md
      - interactions.md
      - varying.md
      - classes.md
      - capabilities.md
      - penalties.md
      - command-line.md
      - from-lavaan.md
  - In a network: [training.md, batches.md, scores.md, distributions.md, lightning.md]
  - Methods:
      - mdsem.md
      - studies.md
      - method.md
      - solver.md
      - simulations.md
      - performance.md
      - conformance.md
  - Reference: [api.md, layers.md]
