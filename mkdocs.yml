# `make docs` builds the site in build/site. docs/site/pages.py finds the pages and writes the navigation.
site_name: hlik
site_dir: build/site
use_directory_urls: false # so that the site also opens from a folder
strict: true
validation:
  absolute_links: warn
  anchors: warn
  unrecognized_links: warn
hooks: [docs/site/pages.py]
theme:
  name: readthedocs
  highlightjs: false # Pygments does it, with no script from the network
extra_css: [site.css]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } } # the anchors that GitHub makes
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: { warn_missing_types: false }
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_labels: false
            show_root_heading: true
            show_root_full_path: false
            show_signature_annotations: true
            show_source: false
