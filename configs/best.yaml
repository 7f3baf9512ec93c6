# The most accurate model on validation data, and the same as `rags fit --best`.
model:
  features: [log_rank, opposite_log_rank, unlisted, reciprocal_5, score, support, agreement]
  ridge: auto
  center: true
finetune:
  epochs: 0
