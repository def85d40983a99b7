# `scripts/docs` builds this site. docs/tools/hooks.py adds the pages that have no file under docs/:
# the home page, the licence, the citation, the commands, and the API pages listed under `extra`.
site_name: jaxfilter
site_description: Tissues of coupled cells as spatial filters
site_dir: build/site
strict: true
use_directory_urls: false  # so that the pages also open as files
hooks: [docs/tools/hooks.py]
watch: [README.md, jaxfilter]
exclude_docs: |
  __pycache__/
  /tools/*.py
extra_css: [tools/site.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # the reader's own fonts, so that nothing is fetched
  icon:
    logo: material/hexagon-multiple
  palette:
    primary: teal
    accent: deep orange
  features: [content.code.copy, navigation.footer, navigation.indexes, navigation.tabs, toc.follow]

markdown_extensions:
  - admonition
  - pymdownx.arithmatex: {generic: true}  # marks the equations, which the hooks turn into MathML
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: {returns_multiple_items: false, returns_named_value: false}
            docstring_section_style: list
            filters: ["!^_", "!^tree_", "^__(getitem|len)__$"]
            line_length: 80
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            show_symbol_type_heading: true

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Gallery:
      - gallery/README.md
      - Stripes from a prepattern: gallery/prepattern.md
      - Patterns from noise: gallery/molecular_noise.md
      - Stripes or spots: gallery/stripes_or_spots.md
      - Lateral inhibition: gallery/lateral_inhibition.md
      - Fitting an image: gallery/fit_to_image.md
      - Irregular tissue: gallery/irregular_tissue.md
  - Guide:
      - Models: models.md
      - Tissues: tissues.md
      - Files: files.md
      - The filter: method.md
      - Molecular noise: noise.md
      - The nonlinear tissue: nonlinear.md
      - The onset of patterns: onset.md
      - Sweeps: sweeps.md
      - Fitting: fitting.md
      - Figures: figures.md
      - Network screens: networks.md
  - Reference:
      - Overview: reference.md
      - api/models.md
      - api/tissues.md
      - api/files.md
      - api/filter.md
      - api/nonlinear.md
      - api/onset.md
      - api/sweeps.md
      - api/fitting.md
      - api/screens.md
      - api/plots.md
      - api/settings.md
      - commands.md
  - About:
      - limits.md
      - performance.md
      - paper.md
      - architecture.md
      - contributing.md
      - citation.md
      - licence.md

extra:
  generator: false
  # The classes that a user calls. The others are results, whose constructors are not shown.
  constructors: [Model, Molecular, Wavelength, Passband, GainCurve, MaxVariance, Pattern, Target]
  api:  # every public name, by page
    models:
      title: Models
      names: [load_model, load_sbml, save_model, Model]
    tissues:
      title: Tissues
      names: [ring, line, grid, hexagonal, lattice, region, continuum, graph, delaunay,
              interconnection, per_signal, load_tissue, Tissue]
    files:
      title: Files
      names: [load_field, pixel_size, save_field, save_modes]
    filter:
      title: The filter
      names: [analyze, steady_states, Filter, Band, LeadingMode, Status, Molecular]
    nonlinear:
      title: The nonlinear tissue
      names: [solve, Solution, simulate, Trajectory, linearization_error, Check]
    onset:
      title: Onsets
      names: [onset, Onset, Coefficients]
    sweeps:
      title: Sweeps
      names: [sweep, samples]
    fitting:
      title: Fitting
      names: [fit, Wavelength, Passband, GainCurve, MaxVariance, Pattern, Target, Fit, Outcome,
              Optimum, sensitivity, invert, Inversion]
    screens:
      title: Network screens
      names: [networks, Family, screen]
    plots:
      title: Plots
      names: [plot]
    settings:
      title: Settings and errors
      names: [configure, JaxfilterError, SteadyStateError, UnstableError]
