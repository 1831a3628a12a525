site_name: dgstudy
site_description: Convergence studies for discontinuous Galerkin and mixed methods on FEniCSx
use_directory_urls: false # so that site/index.html works without a server

theme:
  name: material
  font: false # which would come from another host
  features: [content.code.copy, navigation.sections, navigation.footer]

hooks: [scripts/gallery_pages.py]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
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
  - toc: { permalink: true }

extra_css: [site.css]
not_in_nav: /gallery/*

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Start:
      - Overview: index.md
      - installation.md
      - tutorial.md
      - Gallery: gallery/index.md
  - Guides:
      - guides/audit-my-script.md
      - guides/check-my-method.md
      - guides/choose-a-penalty.md
      - guides/use-my-mesh.md
      - guides/rates-in-ci.md
      - guides/paper-table.md
      - guides/cluster.md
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
