# The settings of Zensical. `make docs` runs it in build/manual/, to which paths are relative.
site_name: dgstudy
site_description: Convergence studies for discontinuous Galerkin and mixed methods on FEniCSx
use_directory_urls: false # so that site/index.html works without a server

theme:
  font: false # which would come from another host
  features: [content.code.copy, navigation.footer]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [../..]
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: false

markdown_extensions:
  - attr_list
  - md_in_html
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc: { permalink: true }

extra_css: [site.css]

validation:
  invalid_links: true
  invalid_link_anchors: true

nav:
  - Start:
      - Overview: index.md
      - installation.md
  - Tutorials:
      - tutorial.md
      - tutorials/debug-a-script.md
      - tutorials/compare-methods.md
      - tutorials/invent-a-method.md
  - Guides:
      - guides/audit-my-script.md
      - guides/step-in-time.md
      - guides/solve-a-conservation-law.md
      - guides/choose-a-penalty.md
      - guides/use-my-mesh.md
      - guides/rates-in-ci.md
      - guides/paper-table.md
      - guides/cluster.md
  - Gallery:
      - Overview: gallery/index.md
      # The page of each experiment is added here.
  - Your own:
      - own-methods.md
      - own-equations.md
      - regions.md
      - audits.md
      - verdict-rules.md
      - examples/index.md
  - Reference:
      - study-file.md
      - methods.md
      - compatibility.md
      - layers.md
      - surfaces.md
      - nonlinear.md
      - complex.md
      - Time: time.md
      - conservation-laws.md
      - partitions.md
      - adaptivity.md
      - estimators.md
      - measures.md
      - constants.md
      - results.md
      - outcomes.md
      - reports.md
      - parallel.md
      - containers.md
      - literature.md
      - limits.md
      - glossary.md
  - Python:
      - Overview: python.md
      - api/studies.md
      - api/testing.md
      - api/methods.md
      - api/equations.md
      - api/laws.md
      - api/measures.md
      - api/constants.md
  - Inside:
      - performance.md
      - matrix-free.md
      - architecture.md
      - contributing.md
