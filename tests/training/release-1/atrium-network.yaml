# Stage one for the left atrium, first part: DeepLabv3+ alone, on a pixel loss, at 1.25 mm a pixel.
seed_everything: 0
model:
  segmenter:
    class_path: tcrefine.TCSegmenter
    init_args: {size: null, spacing: 1.25, window: 128, three_planes: true, pretrained: true}
  objective: network
  gradient_clip: 0
  network_rate: 2.0e-3
  dice_over: batch
data:
  root: heart
  spacing: 1.25
  size: 128
  batch_size: 8
trainer:
  default_root_dir: runs/atrium-network
  max_steps: 3000
  check_val_every_n_epoch: 5
  precision: bf16-mixed
