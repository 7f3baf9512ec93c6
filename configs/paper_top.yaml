# The paper's RAGS-⊤: each expert lists its best items.
model:
  listed: top
  orthant: upper
finetune:
  epochs: 0
