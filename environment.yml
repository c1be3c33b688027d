name: tuckerlab
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - numpy>=2.0
  - scipy>=1.13
  - numba>=0.61
  - psutil>=5.9
  - threadpoolctl>=3.5
  - pandas>=2.2
  - holoviews>=1.20
  - bokeh>=3.5
  - matplotlib>=3.9
  - pillow>=10.0
  - panel>=1.6
  - jinja2>=3.1
  - papermill>=2.6
  - nbformat>=5.10
  - ipykernel>=6.29
  - scikit-fem>=10.0
  - tqdm>=4.66
  - jupyterlab>=4.2
  - pip
  - pip:
      - --editable .
