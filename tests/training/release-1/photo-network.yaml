# Stage one for photos: DeepLabv3+ alone, on a pixel loss.
seed_everything: 0
snapshots: [200, 800]  # their mistakes teach the head
model:
  segmenter:
    class_path: tcrefine.TCSegmenter
    init_args: {size: 224, pretrained: true}
  objective: network
  gradient_clip: 0
  network_rate: 1.0e-3
data:
  root: msra
  size: 224
  batch_size: 8
trainer:
  default_root_dir: runs/photo-network
  max_steps: 2200
  check_val_every_n_epoch: 6
  precision: bf16-mixed
