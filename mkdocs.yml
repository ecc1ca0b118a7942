site_name: petrecon
theme:
  name: readthedocs
  highlightjs: false
use_directory_urls: false
validation:
  omitted_files: warn
  anchors: warn
hooks:
  - docs/examples/notebook_pages.py
exclude_docs: "*.py"
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: { warnings: false }
            docstring_section_style: list
            filters: ["!^_"]
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - tutorial.md
  - reconstructing.md
  - images.md
  - scanners.md
  - motion.md
  - guide.md
  - simulating.md
  - kinetics.md
  - large-studies.md
  - safety.md
  - proximal.md
  - conventions.md
  - method.md
  - formats.md
  - benchmarks.md
  - limits.md
  - glossary.md
  - api.md
  - reference.md
  - contributing.md
