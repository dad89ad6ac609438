site_name: jaxbss
site_description: Blind separation of multichannel audio in JAX
theme:
  name: material
  font: false
nav:
  - index.md
  - How to:
      - podcast.md
      - meeting.md
      - live.md
      - algorithms.md
      - new-method.md
      - toolbox.md
      - datasets.md
      - gpu.md
  - Explanations:
      - methods.md
      - talkers.md
      - networks.md
      - quality.md
      - speed.md
      - results.md
      - architecture.md
  - Reference:
      - command-line.md
      - limits.md
      - reference.md
      - changelog.md
markdown_extensions:
  - tables
  - toc:
      permalink: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            heading_level: 3
            docstring_options:
              warn_missing_types: false
validation:
  anchors: warn
  omitted_files: warn
