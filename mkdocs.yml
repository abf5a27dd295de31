site_name: numpyro_ssdgp
site_description: State-space deep Gaussian processes for NumPyro
strict: true

nav:
  - Home: index.md
  - Start here:
      - start/getting_started.md
      - start/concepts.md
      - start/priors.md
      - start/forecast.md
      - start/counts.md
      - start/choosing.md
      - start/alternatives.md
      - start/gallery.md
      - start/glossary.md
  - How to:
      - how_to/results.md
      - how_to/ssdgp_prior.md
      - how_to/models.md
      - how_to/terms.md
      - how_to/likelihoods.md
      - how_to/many_series.md
      - how_to/space_time.md
      - how_to/change_points.md
      - how_to/intervention.md
      - how_to/oscillations.md
      - how_to/new_kind.md
      - how_to/diagnostics.md
      - how_to/messy.md
      - how_to/updating.md
      - how_to/saving.md
      - how_to/svi_and_map.md
      - how_to/l1_penalties.md
      - how_to/scaling.md
      - how_to/sdes.md
      - how_to/joint_sde.md
      - how_to/drift.md
      - how_to/spectrograms.md
  - Background:
      - background/mathematics.md
      - background/speed.md
      - background/accuracy.md
      - background/calibration.md
  - Reference:
      - api.md
      - inputs.md
      - reference/defaults.md
      - reference/default_details.md
      - reference/fit_details.md
      - reference/process_details.md
      - reference/handlers.md
      - reference/distributions.md
      - reference/discretizations.md
      - reference/saved_fits.md
      - contributing.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

# The build colours the code and sets the formulas, so no page needs a script from elsewhere.
theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 3
extra_css: [style.css]
hooks: [docs/formulas.py]
exclude_docs: |
  *.py
  __pycache__/

markdown_extensions:
  - pymdownx.arithmatex: { generic: true, inline_syntax: [dollar], block_syntax: [dollar] }
  - pymdownx.highlight: { noclasses: true }
  - pymdownx.superfences
  - toc:
      permalink: true
      # The same anchors as on GitHub.
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            # The constructors of Equinox modules exist only at run time.
            force_inspection: true
            # A member shows only where api.md lists it.
            members: false
            docstring_options: { ignore_init_summary: true }
            docstring_section_style: list
            heading_level: 3
            line_length: 80
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
