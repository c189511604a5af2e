# Makes an `atrium` model: the photos' head goes on through the curve, behind the frozen network.
seed_everything: 1
model:
  segmenter: runs/atrium-network/model.safetensors
  refiner: runs/photo-head/model.safetensors
  objective: curve
  network_rate: 0
  refiner_rate: 1.5e-3
  likelihood_weight: 0.1
  local: 0
  margin_weight: 0.05
  rough_share: 0.375
  dice_over: both
data:
  root: heart
  spacing: 1.25
  three_planes: true
  size: 128
  batch_size: 8
  rough_masks: true
trainer:
  default_root_dir: runs/atrium
  max_steps: 400
  check_val_every_n_epoch: 100  # once, at the end
