# The network of `atrium`: DeepLabv3+ alone, on slices across all three axes at 1.25 mm a pixel.
# It is also the plain control.
seed_everything: 0
model:
  segmenter:
    class_path: tcrefine.TCSegmenter
    init_args: {size: null, spacing: 1.25, window: 128, three_planes: true, pretrained: true}
  objective: network
  gradient_clip: 0
  network_rate: 2.0e-3
  dice_over: both
data:
  root: heart
  spacing: 1.25
  three_planes: true
  size: 128
  batch_size: 6
trainer:
  default_root_dir: runs/atrium-network
  max_steps: 3600
  check_val_every_n_epoch: 100  # once, at the end
