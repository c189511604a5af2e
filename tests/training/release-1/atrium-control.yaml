# The control for atrium.yaml: the same start, head and steps, on a pixel loss.
seed_everything: 1
model:
  segmenter: runs/atrium-planes/model.safetensors
  refiner: runs/photo-head/model.safetensors
  refiner_rate: 1.5e-3
  pixel_weight: 0.5
  rough_share: 0.375
  objective: pixel
  network_rate: 4.0e-4
  dice_over: both
data:
  root: heart
  spacing: 1.25
  three_planes: true
  size: 128
  batch_size: 8
  rough_masks: true
trainer:
  default_root_dir: runs/atrium-control
  max_steps: 500
  check_val_every_n_epoch: 100  # once, at the end
  precision: bf16-mixed
