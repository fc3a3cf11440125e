name: napari-polytomo
display_name: Polytomo
visibility: public
categories: [Image Processing, IO, Measurement]
contributions:
  commands:
    - id: napari-polytomo.read
      title: Open projections, tracks or a result
      python_name: napari_polytomo.layers.reader:get_reader
    - id: napari-polytomo.read_angles
      title: Give the stack on show its tilt angles
      python_name: napari_polytomo.layers.angles:get_reader
    - id: napari-polytomo.write_result
      title: Save a result
      python_name: napari_polytomo.layers.writer:write_layers
    - id: napari-polytomo.sample.polyhedron
      title: Open the simulated noisy polyhedron
      python_name: napari_polytomo.layers.samples:polyhedron
    - id: napari-polytomo.sample.crystal
      title: Open the simulated tilt series of a crystal
      python_name: napari_polytomo.layers.samples:crystal
    - id: napari-polytomo.sample.field
      title: Open the simulated field of particles
      python_name: napari_polytomo.layers.samples:field
    - id: napari-polytomo.sample.point_sources
      title: Open the simulated point sources
      python_name: napari_polytomo.layers.samples:point_sources
    - id: napari-polytomo.sample.specimen
      title: Open the simulated specimen without markers
      python_name: napari_polytomo.layers.samples:specimen
    - id: napari-polytomo.sample.marker_scan
      title: Open the simulated marker scan
      python_name: napari_polytomo.layers.samples:marker_scan
    - id: napari-polytomo.sample.sinogram
      title: Open the simulated sinogram of a polygon
      python_name: napari_polytomo.layers.samples:sinogram
    - id: napari-polytomo.dock.workflow
      title: Workflow
      python_name: napari_polytomo.widgets.workflow:WorkflowDock
    - id: napari-polytomo.dock.result
      title: Result
      python_name: napari_polytomo.widgets.result_dock:ResultDock
    - id: napari-polytomo.dock.simulate
      title: Simulate
      python_name: napari_polytomo.widgets.docks:SimulateDock
    - id: napari-polytomo.dock.find_vertices
      title: Find vertices
      python_name: napari_polytomo.widgets.docks:FindDock
    - id: napari-polytomo.dock.pair_vertices
      title: Pair
      python_name: napari_polytomo.widgets.docks:PairDock
    - id: napari-polytomo.dock.reconstruct
      title: Reconstruct
      python_name: napari_polytomo.widgets.docks:ReconstructDock
    - id: napari-polytomo.dock.fit_images
      title: Fit to images
      python_name: napari_polytomo.widgets.docks:FitDock
    - id: napari-polytomo.dock.orient
      title: Orient
      python_name: napari_polytomo.widgets.docks:OrientDock
    - id: napari-polytomo.dock.detect_markers
      title: Detect markers
      python_name: napari_polytomo.widgets.docks:DetectDock
    - id: napari-polytomo.dock.link_markers
      title: Link
      python_name: napari_polytomo.widgets.docks:LinkDock
    - id: napari-polytomo.dock.calibrate
      title: Calibrate
      python_name: napari_polytomo.widgets.docks:CalibrateDock
    - id: napari-polytomo.dock.reconstruct_slice
      title: Slice
      python_name: napari_polytomo.widgets.docks:SliceDock
    - id: napari-polytomo.dock.align
      title: Align views
      python_name: napari_polytomo.widgets.docks:AlignDock
    - id: napari-polytomo.dock.tomogram
      title: Tomogram
      python_name: napari_polytomo.widgets.docks:TomogramDock
    - id: napari-polytomo.dock.reconstruct_2d
      title: Reconstruct in 2D
      python_name: napari_polytomo.widgets.docks:SinogramDock
  readers:
    - command: napari-polytomo.read
      accepts_directories: true
      filename_patterns: [
        "*.tif", "*.tiff", "*.btf", "*.tf8", "*.png", "*.npy", "*.npz",
        "*.mrc", "*.mrcs", "*.st", "*.ali", "*.preali", "*.rec", "*.map", "*.zarr",
        "*.mrc.gz", "*.mrcs.gz", "*.st.gz", "*.ali.gz", "*.map.gz",
        "*.h5", "*.hdf5", "*.hdf", "*.nxs", "*.nx",
        "*.emd", "*.dm3", "*.dm4", "*.ser", "*.xtekct",
        "*.csv", "*.tsv", "*.txt", "*.fid", "*.json",
      ]
    - command: napari-polytomo.read_angles
      filename_patterns: ["*.rawtlt", "*.tlt"]
  writers:
    - command: napari-polytomo.write_result
      display_name: result
      layer_types: &result_layers ["surface*", "points*", "vectors*", "shapes*", "tracks*", "image*"]
      filename_extensions: [.json]
    - command: napari-polytomo.write_result
      display_name: mesh
      layer_types: *result_layers
      filename_extensions: [.ply, .stl, .obj]
    - command: napari-polytomo.write_result
      display_name: table
      layer_types: *result_layers
      filename_extensions:
        [.vertices.csv, .views.csv, .facets.csv, .angles.csv, .markers.csv, .tracks.csv, .particles.csv]
    - command: napari-polytomo.write_result
      display_name: poses for RELION, IMOD or ASTRA
      layer_types: *result_layers
      filename_extensions: [.star, .tlt, .xf, .astra.txt]
    - command: napari-polytomo.write_result
      display_name: report
      layer_types: *result_layers
      filename_extensions: [.html]
  sample_data:
    - key: polyhedron
      display_name: Noisy polyhedron (simulated)
      command: napari-polytomo.sample.polyhedron
    - key: crystal
      display_name: Crystal tilt series (simulated)
      command: napari-polytomo.sample.crystal
    - key: field
      display_name: Field of particles (simulated)
      command: napari-polytomo.sample.field
    - key: point_sources
      display_name: Point sources (simulated)
      command: napari-polytomo.sample.point_sources
    - key: specimen
      display_name: Specimen without markers (simulated)
      command: napari-polytomo.sample.specimen
    - key: marker_scan
      display_name: Marker scan (simulated)
      command: napari-polytomo.sample.marker_scan
    - key: sinogram
      display_name: Sinogram of a polygon (simulated)
      command: napari-polytomo.sample.sinogram
  widgets:
    - command: napari-polytomo.dock.workflow
      display_name: Workflow
    - command: napari-polytomo.dock.result
      display_name: Result
    - command: napari-polytomo.dock.simulate
      display_name: Simulate
    - command: napari-polytomo.dock.find_vertices
      display_name: Find vertices
    - command: napari-polytomo.dock.pair_vertices
      display_name: Pair
    - command: napari-polytomo.dock.reconstruct
      display_name: Reconstruct
    - command: napari-polytomo.dock.fit_images
      display_name: Fit to images
    - command: napari-polytomo.dock.orient
      display_name: Orient
    - command: napari-polytomo.dock.detect_markers
      display_name: Detect markers
    - command: napari-polytomo.dock.link_markers
      display_name: Link
    - command: napari-polytomo.dock.calibrate
      display_name: Calibrate
    - command: napari-polytomo.dock.reconstruct_slice
      display_name: Slice
    - command: napari-polytomo.dock.align
      display_name: Align views
    - command: napari-polytomo.dock.tomogram
      display_name: Tomogram
    - command: napari-polytomo.dock.reconstruct_2d
      display_name: Reconstruct in 2D
