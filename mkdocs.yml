site_name: napari-polytomo
site_description: Tomography at unknown angles
strict: true
use_directory_urls: false  # So that the built pages also open from a disk.
theme:
  name: readthedocs
  highlightjs: false  # It would be fetched from the web.
  navigation_depth: 3
extra_css: [style.css]
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences
  - toc:
      permalink: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            docstring_options: {warnings: false}
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            separate_signature: true
            show_bases: false
            show_root_toc_entry: false
            show_source: false
nav:
  - Start here: index.md
  - Tutorials:
      - Any specimen: walkthrough-specimen.md
      - A crystal and a field: walkthrough-particles.md
      - An ideal polyhedron: walkthrough-polyhedron.md
      - Point sources and sinograms: walkthrough-point-sources.md
      - A marker scan: walkthrough-markers.md
  - How to:
      - Make a tomogram: tomogram.md
      - Write a script: scripting.md
      - Use the command line: command-line.md
      - Act on a doubt: remarks.md
  - Reference:
      - Formats: formats.md
      - Conventions and layers: layers.md
      - Python API: api.md
      - Benchmarks: benchmarks.md
  - Methods:
      - Real particles: particles.md
      - Ideal polyhedra: method.md
      - Point sources and the 2D case: point-sources.md
      - Calibration with markers: calibration.md
      - Alignment without markers: specimens.md
      - The paper's method: paper-method.md
      - The paper's experiments: experiments.md
      - Architecture: architecture.md
