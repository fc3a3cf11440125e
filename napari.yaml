name: napari-polytomo
display_name: Polytomo
