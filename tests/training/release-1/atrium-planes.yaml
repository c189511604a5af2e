# Stage one, second part: slices across all three axes, and more weight on small pieces.
seed_everything: 1
model:
  segmenter: runs/atrium-network/model.safetensors
  objective: network
  network_rate: 1.2e-3
  dice_over: both
data:
  root: heart
  spacing: 1.25
  three_planes: true
  size: 128
  batch_size: 8
trainer:
  default_root_dir: runs/atrium-planes
  max_steps: 3600
  check_val_every_n_epoch: 100  # once, at the end
  precision: bf16-mixed
