# The default model: one weight per expert, by least squares.
model:
  listed: top
  orthant: lower
finetune:
  epochs: 0
