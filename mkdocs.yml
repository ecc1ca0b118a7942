site_name: petrecon
theme:
  name: readthedocs
  highlightjs: false
use_directory_urls: false
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - reconstructing.md
  - simulating.md
  - kinetics.md
  - large-studies.md
  - proximal.md
  - conventions.md
  - method.md
  - formats.md
  - benchmarks.md
  - limits.md
  - api.md
  - contributing.md
