"""The 2D case (Remark 2): polygons and point sources from 1D projections."""
