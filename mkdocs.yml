# The manual as a site: `mkdocs serve` shows it, and `mkdocs build --strict` checks it.
site_name: qgym
site_description: Queue control as Gymnasium environments, with heuristics, theory and exact optima
hooks: [scripts/site_pages.py]
watch: [README.md, CONTRIBUTING.md, qgym]

# The hook fills the empty sections. It lists any page that is not named here under Guides.
nav:
  - Home: index.md
  - Tutorials:
      - tutorials/benchmark-a-heuristic.md
      - tutorials/train-an-agent.md
      - tutorials/benchmark-an-agent.md
      - tutorials/replay-a-log.md
      - tutorials/size-a-service.md
      - tutorials/staff-a-call-centre.md
      - tutorials/run-a-sweep.md
      - tutorials/your-own-system.md
  - Guides:
      - cli.md
      - policies.md
      - optimal-policies.md
      - environments.md
      - agents.md
      - bench.md
      - suites.md
      - workloads.md
      - traces.md
      - over-time.md
      - constraints.md
      - service-times.md
      - fitting.md
      - plan.md
      - experiments.md
      - hydra.md
      - caching.md
      - glossary.md
  - Systems: []
  - Methods:
      - methods.md
      - simulation.md
      - critic.md
      - lspi.md
      - limits.md
  - Results:
      - leaderboard.md
      - scoreboard.md
      - performance.md
      - reproductions.md
      - autoscaling-study.md
  - API:
      - api.md
  - Development:
      - architecture.md
      - contributing.md

theme:
  name: material
  font: false
  icon:
    logo: material/human-queue
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.tabs, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      toggle: {icon: material/weather-night, name: Switch to dark}
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      toggle: {icon: material/weather-sunny, name: Switch to light}
extra_css: [site.css]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: {warn_missing_types: false}
            docstring_section_style: list
            extensions: [scripts/site_reference.py]
            filters: ["!^_", "!^(check|code|cycle|declaration)$"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc:
      permalink: true
      # GitHub's anchors, so that one link serves both.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
not_in_nav: /source/
