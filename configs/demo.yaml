# Simulated experts: the closed form, then the Spearman loss. `rags train` alone does the same.
finetune:
  epochs: 10
  loss: spearman
