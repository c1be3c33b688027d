# Conda provides a tested Python, and pip the same packages as for make.
name: tuckerlab
channels:
  - conda-forge
dependencies:
  - python>=3.11,<3.14
  - pip
  - pip:
      - --constraint constraints.txt
      - --editable .[lab]
