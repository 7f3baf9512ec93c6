# The paper's RAGS-⊥: each expert is taken to list its worst items.
model:
  listed: bottom
  orthant: lower
finetune:
  epochs: 0
