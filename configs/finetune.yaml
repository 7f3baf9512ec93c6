# The closed form, then the Spearman loss. The weights that do best on validation are kept.
model:
  listed: top
  orthant: lower
finetune:
  epochs: 10
  loss: spearman
  learning_rate: 0.001
