# The control for photo.yaml: the same start, head and steps, on a pixel loss.
seed_everything: 1
model:
  segmenter: runs/photo-network/model.safetensors
  refiner: runs/photo-head/model.safetensors
  refiner_rate: 7.0e-4
  pixel_weight: 0.5
  rough_share: 0.5
  objective: pixel
  network_rate: 1.5e-4
data:
  root: msra
  size: 288
  batch_size: 8
  rough_masks: true
  rough_networks:
    - runs/photo-network/step-200.safetensors
    - runs/photo-network/model.safetensors
  drawn_share: 0.06
trainer:
  default_root_dir: runs/photo-control
  max_steps: 497  # seven epochs
  check_val_every_n_epoch: 100  # once, at the end
  precision: bf16-mixed
