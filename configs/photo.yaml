# Makes the `photo` checkpoint: the head goes on through the curve, behind the frozen network.
seed_everything: 1
model:
  segmenter: runs/photo-network/model.safetensors
  refiner: runs/photo-head/model.safetensors
  objective: curve
  network_rate: 0
  refiner_rate: 1.0e-3
  likelihood_weight: 0.1
  local: 0
  margin_weight: 0.05
  rough_share: 1.0
data:
  root: msra
  size: 288
  batch_size: 4
  rough_masks: true
  rough_networks: [runs/photo-network/model.safetensors]
  drawn_share: 0.06
  faint_share: 0.07
trainer:
  default_root_dir: runs/photo
  max_steps: 426  # three epochs
  check_val_every_n_epoch: 100  # once, at the end
