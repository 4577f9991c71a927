site_name: psijax
site_description: Low-rank linear bandits in functional JAX
# So that the site can be opened from a folder, with no server.
use_directory_urls: false
hooks: [docs/site/hooks.py]
exclude_docs: "site/*.py\n__pycache__/"
extra_css: [site/style.css]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.tabs, toc.integrate]

validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn

markdown_extensions:
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/site/defaults.py]
            members_order: [__all__, source]
            separate_signature: true
            show_bases: false
            show_root_toc_entry: false
            show_source: false
            merge_init_into_class: true
            docstring_section_style: list
            docstring_options: { returns_multiple_items: false, returns_named_value: false }

nav:
  - Start:
      - psijax: index.md
      - first-lesson.md
      - notebooks.md
  - How to:
      - In JAX:
          - how-to/own-scan.md
          - how-to/variant-and-rank.md
          - how-to/neural-features.md
          - how-to/search-a-catalogue.md
          - how-to/fast-calls.md
          - how-to/several-devices.md
      - On tables:
          - how-to/old-log.md
          - how-to/large-catalogue.md
          - how-to/slates.md
          - how-to/routing.md
          - how-to/recommend.md
      - In a service:
          - how-to/serve-on-one-machine.md
          - how-to/serve-on-many-machines.md
          - how-to/look-after-a-tracker.md
          - how-to/roll-back.md
  - Reference:
      - reference/public-names.md
      - reference/glossary.md
      - reference/arrays.md
      - reference/devices.md
      - reference/agent.md
      - reference/agent-features.md
      - reference/tracker.md
      - reference/recommender.md
      - reference/logs.md
      - reference/file-format.md
      - Modules:
          - psijax: reference/api/psijax.md
          - psijax.agent: reference/api/agent.md
          - psijax.arms: reference/api/arms.md
          - psijax.baselines: reference/api/baselines.md
          - psijax.bilinear: reference/api/bilinear.md
          - psijax.datasets: reference/api/datasets.md
          - psijax.envs: reference/api/envs.md
          - psijax.explore: reference/api/explore.md
          - psijax.hybrid: reference/api/hybrid.md
          - psijax.logistic: reference/api/logistic.md
          - psijax.offpolicy: reference/api/offpolicy.md
          - psijax.policy: reference/api/policy.md
          - psijax.posterior: reference/api/posterior.md
          - psijax.recommend: reference/api/recommend.md
          - psijax.sharding: reference/api/sharding.md
  - Method and results:
      - Method:
          - method/psi-linucb.md
          - method/policy.md
          - method/search.md
          - method/recommender.md
      - Results:
          - results/data.md
          - results/paper.md
          - results/variants.md
          - results/policy.md
          - results/recommender.md
          - benchmarks.md
  - Contributing: development.md
