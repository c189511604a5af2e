# The colour head, on rough masks: a pixel loss for its logits, and the likelihood for its score.
# It needs only the network's snapshots, so it can start once they exist.
seed_everything: 0
model:
  segmenter: runs/photo-network/step-700.safetensors  # frozen, and only for validation
  refiner:
    class_path: tcrefine.TCGeodesicRefiner
    init_args: {head: true}
  objective: pixel
  network_rate: 0
  refiner_rate: 2.5e-3
  likelihood_weight: 0.1
  local: 0
  rough_share: 1.0
data:
  root: msra
  size: 288
  batch_size: 4
  rough_masks: true
  rough_networks:
    - runs/photo-network/step-250.safetensors
    - runs/photo-network/step-700.safetensors
  drawn_share: 0.06
  faint_share: 0.07
trainer:
  default_root_dir: runs/photo-head
  max_steps: 4260  # 30 epochs
  check_val_every_n_epoch: 10
