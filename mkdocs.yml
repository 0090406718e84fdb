site_name: jaxdyn
site_description: Differentiable eco-evolutionary modelling on JAX
use_directory_urls: false # so that the site opens from disk
theme:
  name: readthedocs
  highlightjs: false
extra_css: [style.css]
markdown_extensions:
  - pymdownx.highlight: { noclasses: true }
  - pymdownx.superfences
  - toc: { permalink: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            inherited_members: [replace, requirements]
            members_order: source
            show_bases: false
            show_if_no_docstring: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - first-model.md
  - Dynamics:
      - simulation.md
      - bifurcations.md
      - cycles.md
      - two-parameters.md
  - Evolution:
      - outcomes.md
      - branching.md
      - coevolution.md
  - Space and chance:
      - space.md
      - chaos.md
      - individuals.md
      - lattices.md
  - Fitting:
      - fitting.md
      - data-files.md
      - counts.md
      - learning.md
      - calibration.md
  - Running:
      - sweeps.md
      - compiling.md
      - gpu.md
  - Gallery:
      - gallery/index.md
      - Evolution: gallery/evolution.md
      - Communities: gallery/communities.md
      - Epidemics: gallery/epidemics.md
      - Space: gallery/space.md
  - Papers:
      - reproduction.md
      - Crypsis: papers/crypsis.md
      - Dispersal: papers/dispersal.md
      - Search images: papers/search_image.md
      - Two habitats: papers/two_habitat.md
      - Species ranges: papers/species_range.md
      - Aposematism: papers/aposematism.md
  - Reference:
      - faq.md
      - glossary.md
      - model-kinds.md
      - methods.md
      - ecoevo.md
      - benchmarks.md
      - architecture.md
      - api.md
