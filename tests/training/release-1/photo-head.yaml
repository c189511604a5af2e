# Fit the refiner's head on rough masks, on a pixel loss. The end-to-end model and its control
# both start from this head. The frozen network here serves only for validation.
seed_everything: 0
model:
  segmenter: runs/photo-network/step-800.safetensors
  refiner:
    class_path: tcrefine.TCGeodesicRefiner
    init_args: {head: true}
  objective: pixel
  network_rate: 0
  refiner_rate: 3.0e-3
  rough_share: 1.0
data:
  root: msra
  size: 288
  batch_size: 4
  rough_masks: true
  rough_networks:
    - runs/photo-network/step-200.safetensors
    - runs/photo-network/step-800.safetensors
  drawn_share: 0.08
trainer:
  default_root_dir: runs/photo-head
  max_steps: 5000
  check_val_every_n_epoch: 7
  precision: bf16-mixed
