"""The columns of a region graph's tables."""

# The region table. The four after AREA total those of the region's edges.
AREA, PERIMETER, RIM, RIM_SUM, FACES, FRAME = range(6)
MOMENTS = 6  # z, y, x, zz, yy, xx, zy, zx, yx
CHANNELS = 15  # per channel: sum, sum of squares, histogram

# The edge table. LENGTH counts cracks; PIXELS counts the pixels on both sides, over
# which the next three and the histogram are taken. FACE counts cracks between the slices of a
# layered graph, over which the next four are taken.
LENGTH, PIXELS, SUM, SQUARES, GREY, FACE, FACE_SUM, FACE_STEP, FACE_IOU, FACE_SHARE = range(10)
HISTOGRAM = 10
