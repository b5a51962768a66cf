seed: 0
spots: 100000

# A network learns how much to trust each pixel, from the error of the fitted position alone.
training:
  steps: 150
  batch: 256
  hidden: 16
  learning_rate: 0.02
  hot_pixel_rate: 0.04
  held_out: 5000
