# The paper's GeoMean: equal weights, and nothing is learned.
model:
  closed_form: false
  listed: top
  orthant: upper
finetune:
  epochs: 0
