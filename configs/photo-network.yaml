# The network of `photo`: DeepLabv3+ alone, on a pixel loss. It is also the plain control.
seed_everything: 0
snapshots: [250, 700]  # their mistakes teach the head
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
  batch_size: 6
trainer:
  default_root_dir: runs/photo-network
  max_steps: 2470  # 26 epochs
  check_val_every_n_epoch: 13
